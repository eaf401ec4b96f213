#include "storage/model/thinning.h"

#include <algorithm>
#include <cmath>
#include <map>

#include "absl/container/flat_hash_map.h"

namespace treefall {
namespace {

// A report may take many times its estimate: its host and its source can be its own, and pages
// may be half empty.
constexpr int kMostSlack = 64;
constexpr int kUsualSlack = 2;

int64_t Repeats(const Survey::Pattern& pattern) {
  return pattern.stored - std::max<int64_t>(pattern.kept, 1);
}

double LastBytes(const Survey::Pattern& pattern) {
  return pattern.kept == 0 ? pattern.bytes_each + pattern.own_bytes : 0;
}

double RemovableBytes(const Survey::Pattern& pattern) {
  return Repeats(pattern) * pattern.bytes_each + LastBytes(pattern);
}

// The patterns that count in one issue.
struct Heap {
  double issue_bytes = 0;
  double bytes = 0;
  std::vector<const Survey::Pattern*> patterns;

  double BytesAbove(double level) const {
    return issue_bytes > level ? bytes * (1 - level / issue_bytes) : 0;
  }
};

std::map<int64_t, Heap> HeapsOf(const Survey& survey) {
  absl::flat_hash_map<int64_t, double> bytes;
  for (const Survey::Pattern& pattern : survey.patterns) {
    for (const int64_t head : pattern.heads) bytes[head] += RemovableBytes(pattern);
  }
  std::map<int64_t, Heap> heaps;
  for (const Survey::Pattern& pattern : survey.patterns) {
    if (RemovableBytes(pattern) == 0) continue;
    const int64_t head =
        std::ranges::min(pattern.heads, {}, [&](int64_t each) { return bytes[each]; });
    Heap& heap = heaps[head];
    heap.issue_bytes = bytes[head];
    heap.bytes += RemovableBytes(pattern);
    heap.patterns.push_back(&pattern);
  }
  return heaps;
}

double LevelFor(const std::map<int64_t, Heap>& heaps, double bytes) {
  double high = 0;
  for (const auto& [head, heap] : heaps) high = std::max(high, heap.issue_bytes);
  double low = high / 4;
  while (high - low > 1) {
    const double middle = (low + high) / 2;
    double freed = 0;
    for (const auto& [head, heap] : heaps) freed += heap.BytesAbove(middle);
    (freed >= bytes ? low : high) = middle;
  }
  return low;
}

void Cut(const Heap& heap, double level, Thinning& thinning) {
  const double wanted = heap.BytesAbove(level);
  double repeats = 0;
  for (const Survey::Pattern* pattern : heap.patterns)
    repeats += Repeats(*pattern) * pattern->bytes_each;
  const double share = wanted < repeats ? wanted / repeats : 1;
  double owed = 0, beyond_repeats = wanted - repeats;
  for (const Survey::Pattern* pattern : heap.patterns) {
    // What rounding up takes too much of one pattern is taken less of the next.
    owed += share * Repeats(*pattern) * pattern->bytes_each;
    int64_t reports =
        std::clamp<int64_t>(std::ceil(owed / pattern->bytes_each), 0, Repeats(*pattern));
    owed -= reports * pattern->bytes_each;
    if (beyond_repeats > 0 && pattern->kept == 0) {
      reports = pattern->stored;
      beyond_repeats -= LastBytes(*pattern);
    }
    if (reports > 0) thinning.cuts.push_back({pattern->number, reports});
  }
}

}  // namespace

void Survey::Keep(const KeptReports& kept) {
  for (Pattern& pattern : patterns) {
    const auto found = kept.find(pattern.number);
    if (found == kept.end()) continue;
    pattern.kept = std::min(std::ssize(found->second), pattern.stored);
    keepers.insert(found->second.begin(), found->second.end());
  }
}

Thinning PlanThinning(const Survey& survey, double used, double excess, int pass) {
  double estimate = 1, removable_bytes = 0;
  int64_t removable = 0;
  for (const Survey::Pattern& pattern : survey.patterns) {
    estimate += pattern.stored * pattern.bytes_each + pattern.own_bytes;
    removable += pattern.stored - pattern.kept;
    removable_bytes += RemovableBytes(pattern);
  }
  const double slack =
      std::clamp<double>(used / estimate, 1, std::max(kMostSlack >> 2 * pass, kUsualSlack));
  const std::map<int64_t, Heap> heaps = HeapsOf(survey);
  const double level = LevelFor(heaps, excess / slack);
  Thinning thinning{.is_exhausted = 16 * removable <= std::ssize(survey.keepers) ||
                                    (pass > 2 && kMostSlack * removable_bytes < excess)};
  for (const auto& [head, heap] : heaps) Cut(heap, level, thinning);
  return thinning;
}

}  // namespace treefall
