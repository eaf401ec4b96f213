#include "storage/sqlite/retention/survey.h"

#include <algorithm>

#include "common/status_macros.h"

namespace treefall::sqlite {
namespace {

// The first report is chosen by its time, unless the sender's clock was wrong, and then by arrival.
absl::StatusOr<PatternEnds> EndsOf(Connection& connection, int64_t pattern) {
  PatternEnds ends{static_cast<uint64_t>(pattern), {INT64_MAX, 0}};
  TREEFALL_TRY(connection.While(
      "SELECT time, arrival, received FROM reports WHERE pattern = ?"
      " ORDER BY time, arrival LIMIT 1000",
      {pattern}, [&](const Row& row) {
        const bool is_wrong = row.Integer(0) < row.Integer(2) - kLongestDelayNanos;
        ends.first = std::min(ends.first, {row.Integer(is_wrong ? 2 : 0), row.Integer(1)});
        return is_wrong;
      }));
  TREEFALL_TRY(
      connection.ForEach("SELECT time, arrival FROM reports WHERE pattern = ? ORDER BY time DESC, "
                         "arrival DESC LIMIT 1",
                         {pattern}, [&](const Row& row) {
                           ends.newest = {row.Integer(0), row.Integer(1)};
                           return absl::OkStatus();
                         }));
  return ends;
}

}  // namespace

absl::StatusOr<Survey> TakeSurvey(Connection& connection) {
  Survey survey;
  TREEFALL_ASSIGN(const auto last, connection.Integer("SELECT max(arrival) FROM reports"));
  survey.last_arrival = last.value_or(0);
  std::vector<PatternEnds> ends;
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
          TREEFALL_ASSIGN(ends.emplace_back(), EndsOf(connection, row.Integer(0)));
        }
        std::vector<int64_t>& heads = survey.patterns.back().heads;
        if (heads.empty() || heads.back() != row.Integer(4)) heads.push_back(row.Integer(4));
        ends.back().issues.push_back(row.Integer(3));
        return absl::OkStatus();
      }));
  KeptReports kept;
  KeepFirstAndNewest(ends, kept);
  survey.Keep(kept);
  return survey;
}

}  // namespace treefall::sqlite
