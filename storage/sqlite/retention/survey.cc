#include "storage/sqlite/retention/survey.h"

#include <algorithm>
#include <cmath>
#include <map>

#include "absl/container/flat_hash_map.h"
#include "storage/status_macros.h"

namespace treefall::sqlite {
namespace {

// About what a pattern takes beside its reports. It goes with the last of them.
constexpr double kPatternBytes = 512;

// A report can take this many times its size, as pages may be half empty.
constexpr double kMostSlack = 2;

int64_t Repeats(const Survey::Pattern& pattern) {
  return pattern.stored - std::max<int64_t>(pattern.kept, 1);
}

double LastBytes(const Survey::Pattern& pattern) {
  return pattern.kept == 0 ? pattern.bytes_each + kPatternBytes : 0;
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
  thinning.removable_bytes += kMostSlack * heap.bytes;
}

}  // namespace

absl::StatusOr<Survey> TakeSurvey(Connection& connection) {
  struct Ends {
    std::pair<int64_t, int64_t> first_seen = {INT64_MAX, INT64_MAX};
    size_t first = 0, last = 0;  // Indexes into Survey::patterns.
  };
  Survey survey;
  TREEFALL_ASSIGN(const auto last, connection.Integer("SELECT max(arrival) FROM reports"));
  survey.last_arrival = last.value_or(0);
  // By issue and not by head, so that each has its own again after an unmerge.
  absl::flat_hash_map<int64_t, Ends> issues;
  TREEFALL_TRY(connection.ForEach(
      "SELECT p.number, p.reports - removed, bytes, p.first_seen, issue, head FROM patterns p"
      " JOIN memberships ON pattern = p.number JOIN issues i ON i.number = issue"
      " WHERE p.reports > removed ORDER BY p.last_seen, newest, p.number",
      {}, [&](const Row& row) {
        if (survey.patterns.empty() || survey.patterns.back().number != row.Integer(0)) {
          const double each =
              static_cast<double>(row.Integer(2)) / static_cast<double>(row.Integer(1));
          survey.patterns.push_back({row.Integer(0), row.Integer(1), 0, std::max(each, 1.0)});
        }
        std::vector<int64_t>& heads = survey.patterns.back().heads;
        if (heads.empty() || heads.back() != row.Integer(5)) heads.push_back(row.Integer(5));
        Ends& ends = issues[row.Integer(4)];
        ends.last = survey.patterns.size() - 1;
        if (const std::pair seen(row.Integer(3), row.Integer(0)); seen < ends.first_seen) {
          ends.first_seen = seen;
          ends.first = ends.last;
        }
        return absl::OkStatus();
      }));
  const auto keep = [&](Survey::Pattern& pattern, Sql sql) -> absl::Status {
    TREEFALL_ASSIGN(const auto arrival, connection.Integer(sql, {pattern.number}));
    if (arrival && survey.keepers.insert(*arrival).second) ++pattern.kept;
    return absl::OkStatus();
  };
  for (const auto& [issue, ends] : issues) {
    TREEFALL_TRY(
        keep(survey.patterns[ends.first],
             "SELECT arrival FROM reports WHERE pattern = ? ORDER BY time, arrival LIMIT 1"));
    TREEFALL_TRY(keep(
        survey.patterns[ends.last],
        "SELECT arrival FROM reports WHERE pattern = ? ORDER BY time DESC, arrival DESC LIMIT 1"));
  }
  return survey;
}

Thinning PlanThinning(const Survey& survey, double used, double excess) {
  double estimate = 1;
  for (const Survey::Pattern& pattern : survey.patterns)
    estimate += pattern.stored * pattern.bytes_each;
  const std::map<int64_t, Heap> heaps = HeapsOf(survey);
  const double level = LevelFor(heaps, excess / std::clamp(used / estimate, 1.0, kMostSlack));
  Thinning thinning;
  for (const auto& [head, heap] : heaps) Cut(heap, level, thinning);
  return thinning;
}

}  // namespace treefall::sqlite
