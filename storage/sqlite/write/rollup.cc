#include "storage/sqlite/write/rollup.h"

#include <algorithm>
#include <ranges>

#include "common/status_macros.h"
#include "storage/sqlite/db/word_index.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {

void Rollup::Add(int64_t pattern, std::span<const Arrival> stored, std::span<Passage> passages) {
  constexpr int kMostTried = 8;
  Additions& additions = by_pattern_[pattern];
  additions.stored.insert(additions.stored.end(), stored.begin(), stored.end());
  for (Passage& passage : passages) {
    const auto latest = additions.passages | std::views::reverse | std::views::take(kMostTried);
    if (std::ranges::none_of(latest, [&](Passage* known) { return known->TakeIn(passage); })) {
      additions.passages.push_back(&passage);
    }
  }
}

absl::Status Rollup::Write(Connection& connection) const {
  PassageWriter passages(connection);
  std::map<int64_t, std::vector<Arrival>> of_watching;
  for (const auto& [pattern, additions] : by_pattern_) {
    TREEFALL_TRY(CountInPattern(connection, pattern, additions.stored));
    TREEFALL_TRY(CountInIssues(connection, pattern, additions.stored, of_watching));
    for (const Passage* passage : additions.passages) TREEFALL_TRY(passages.Add(pattern, *passage));
  }
  // Only now, as whether an issue regresses may depend on when each release was first seen.
  for (auto& [head, stored] : of_watching) {
    std::ranges::sort(stored, {}, &Arrival::number);
    TREEFALL_TRY(ApplyReports(connection, head, stored));
  }
  return passages.Finish();
}

}  // namespace treefall::sqlite
