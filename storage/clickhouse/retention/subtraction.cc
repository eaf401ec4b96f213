#include "storage/clickhouse/retention/subtraction.h"

#include <algorithm>

#include "common/status_macros.h"

namespace treefall::clickhouse {
namespace {

// By cell and name.
using CountsByCell = std::map<std::pair<int64_t, std::string>, Count>;

absl::StatusOr<CountsByCell> ReadCells(const View& view, const std::string& select) {
  CountsByCell cells;
  TREEFALL_TRY(
      ReadCounts(view, select, [&](Count& count) { cells[{count.cell, count.name}] = count; }));
  return cells;
}

void Subtract(const CountsByCell& taken, CountsByCell& stored, bool has_removed,
              CountsByCell& all) {
  for (const auto& [key, some] : taken) {
    auto found = all.find(key);
    // A host that has lost its name is counted under the empty one.
    if (found == all.end()) found = all.find({key.first, ""});
    if (found == all.end()) continue;
    Count& count = found->second;
    const Count& rest = stored[found->first];
    count.Subtract(some, rest, has_removed);
    if (rest.reports > 0 && some.first <= count.first) count.first = rest.first;
  }
  std::erase_if(all, [](const auto& each) { return each.second.reports <= 0; });
}

}  // namespace

absl::StatusOr<Remainder> CountsWithout(const View& view, const std::string& scope,
                                        const std::string& where) {
  Remainder remainder;
  bool has_removed = false;
  TimeRange before;
  for (const By by : kAllCountKinds) {
    const auto count = [&](const std::string& condition) {
      return ReadCells(view,
                       CountReports(view, by, 0, AllOf({scope, view.IsCounted(), condition})));
    };
    TREEFALL_ASSIGN(CountsByCell all, ReadCells(view, SumCounts(view, by, 0, {.where = scope})));
    TREEFALL_ASSIGN(CountsByCell taken, count(where));
    TREEFALL_ASSIGN(CountsByCell stored, count("NOT (" + where + ")"));
    // The total comes first.
    if (by == By::kTotal) {
      remainder.taken = taken[{}].reports;
      has_removed = all[{}].reports > remainder.taken + stored[{}].reports;
      before = all[{}].seen;
    }
    Subtract(taken, stored, has_removed, all);
    for (auto& [key, each] : all) remainder.counts[by].push_back(std::move(each));
  }
  if (const std::vector<Count>& hours = remainder.counts[By::kHour];
      has_removed && !hours.empty()) {
    for (Count& total : remainder.counts[By::kTotal])
      total.FitToHours(hours.front().cell, hours.back().cell, before);
  }
  return remainder;
}

}  // namespace treefall::clickhouse
