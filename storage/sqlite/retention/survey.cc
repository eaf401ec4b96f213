#include "storage/sqlite/retention/survey.h"

#include <algorithm>

#include "absl/container/flat_hash_map.h"
#include "common/status_macros.h"

namespace treefall::sqlite {
namespace {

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

}  // namespace treefall::sqlite
