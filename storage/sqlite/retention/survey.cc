#include "storage/sqlite/retention/survey.h"

#include <algorithm>
#include <cmath>
#include <map>

#include "absl/container/flat_hash_map.h"
#include "storage/status_macros.h"
#include "storage/upkeep.h"

namespace treefall::sqlite {
namespace {

// About what a pattern takes beside its reports and its stacks.
constexpr double kPatternBytes = 512;

// A report may take many times its estimate: its host and its source can be its own, and pages
// may be half empty.
constexpr int kMostSlack = 64;
constexpr int kUsualSlack = 2;

// A report that is dated this long before it arrived has a wrong clock.
constexpr int64_t kLongestDelayNanos = 365 * Retention::kDayNanos;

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

// The time and the arrival of a pattern's first report. A wrong clock gives way to the daemon's.
absl::StatusOr<std::pair<int64_t, int64_t>> FirstOf(Connection& connection, int64_t pattern) {
  std::pair first(INT64_MAX, INT64_MAX);
  TREEFALL_TRY(
      connection.While("SELECT time, arrival, received FROM reports WHERE pattern = ?"
                       " ORDER BY time, arrival LIMIT 1000",
                       {pattern}, [&](const Row& row) {
                         const bool is_wrong = row.Integer(0) < row.Integer(2) - kLongestDelayNanos;
                         first = std::min(first, {row.Integer(is_wrong ? 2 : 0), row.Integer(1)});
                         return is_wrong;
                       }));
  return first;
}

}  // namespace

absl::StatusOr<Survey> TakeSurvey(Connection& connection) {
  struct Ends {
    std::pair<int64_t, int64_t> first_report = {INT64_MAX, INT64_MAX};
    size_t first = 0, last = 0;  // Indexes into Survey::patterns.
  };
  Survey survey;
  TREEFALL_ASSIGN(const auto last, connection.Integer("SELECT max(arrival) FROM reports"));
  survey.last_arrival = last.value_or(0);
  // By issue and not by head, so that each has its own again after an unmerge.
  absl::flat_hash_map<int64_t, Ends> issues;
  std::pair<int64_t, int64_t> first_report;
  TREEFALL_TRY(connection.ForEach(
      "SELECT p.number, p.reports - removed, bytes, issue, head, stack_bytes FROM patterns p"
      " JOIN memberships ON pattern = p.number JOIN issues i ON i.number = issue"
      " WHERE p.reports > removed ORDER BY p.last_seen, newest, p.number",
      {}, [&](const Row& row) -> absl::Status {
        if (survey.patterns.empty() || survey.patterns.back().number != row.Integer(0)) {
          const double each =
              static_cast<double>(row.Integer(2)) / static_cast<double>(row.Integer(1));
          survey.patterns.push_back({row.Integer(0), row.Integer(1), 0, std::max(each, 1.0),
                                     kPatternBytes + static_cast<double>(row.Integer(5))});
          TREEFALL_ASSIGN(first_report, FirstOf(connection, row.Integer(0)));
        }
        std::vector<int64_t>& heads = survey.patterns.back().heads;
        if (heads.empty() || heads.back() != row.Integer(4)) heads.push_back(row.Integer(4));
        Ends& ends = issues[row.Integer(3)];
        ends.last = survey.patterns.size() - 1;
        if (first_report < ends.first_report) {
          ends.first_report = first_report;
          ends.first = ends.last;
        }
        return absl::OkStatus();
      }));
  const auto keep = [&](size_t pattern, int64_t arrival) {
    if (survey.keepers.insert(arrival).second) ++survey.patterns[pattern].kept;
  };
  for (const auto& [issue, ends] : issues) {
    keep(ends.first, ends.first_report.second);
    TREEFALL_ASSIGN(const auto newest,
                    connection.Integer("SELECT arrival FROM reports WHERE pattern = ? ORDER BY "
                                       "time DESC, arrival DESC LIMIT 1",
                                       {survey.patterns[ends.last].number}));
    if (newest) keep(ends.last, *newest);
  }
  return survey;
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

}  // namespace treefall::sqlite
