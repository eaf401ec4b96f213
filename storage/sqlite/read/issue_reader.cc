#include "storage/sqlite/read/issue_reader.h"

#include <algorithm>

#include "absl/strings/escaping.h"
#include "common/status_macros.h"
#include "storage/model/activity.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/pattern_reader.h"

namespace treefall::sqlite {
namespace {

// The memberships and the patterns of head ?1, or with a ?2 above 0, of that issue in it alone.
#define TREEFALL_MEMBERSHIPS                                                                     \
  " FROM issues i CROSS JOIN memberships m ON m.issue = i.number AND i.head = ?1 AND ?2 IN (0, " \
  "i.number)"
#define TREEFALL_PATTERNS " (SELECT m.pattern" TREEFALL_MEMBERSHIPS ")"

class IssueReader {
 public:
  IssueReader(Connection& connection, int64_t head, int64_t only)
      : connection_(connection), head_(head), only_(only) {}

  absl::StatusOr<v1::Issue> Read(const v1::Histogram& activity, int64_t most_shapes) && {
    TREEFALL_TRY(ReadState());
    TREEFALL_TRY(ReadFigures());
    TREEFALL_TRY(ReadNewestLeaf());
    TREEFALL_TRY(ReadShapes(most_shapes));
    *issue_.mutable_activity() = activity;
    TREEFALL_TRY(ReadActivity(*issue_.mutable_activity()));
    return std::move(issue_);
  }

 private:
  absl::Status ReadState() {
    return connection_.ForEach(
        "SELECT id, name, status, resolved_in, key FROM issues i"
        " JOIN projects p ON p.number = i.project WHERE i.number = ?",
        {only_ != 0 ? only_ : head_}, [&](const Row& row) {
          issue_.set_id(absl::BytesToHexString(row.String(0)));
          issue_.set_project(row.String(1));
          issue_.set_status(static_cast<v1::Issue::Status>(row.Integer(2)));
          if (issue_.status() == v1::Issue::STATUS_RESOLVED) {
            issue_.set_resolved_in_release(row.String(3));
          }
          return issue_.mutable_key()->ParseFromString(row.String(4)) ? absl::OkStatus()
                                                                      : Damaged("issue");
        });
  }

  absl::Status ReadFigures() {
    return connection_.ForEach(
        "SELECT sum(reports), min(first_seen), max(last_seen) FROM patterns"
        " WHERE number IN" TREEFALL_PATTERNS,
        {head_, only_}, [&](const Row& row) {
          issue_.set_reports(row.Integer(0));
          issue_.set_first_seen_unix_nanos(row.Integer(1));
          issue_.set_last_seen_unix_nanos(row.Integer(2));
          return absl::OkStatus();
        });
  }

  absl::Status ReadNewestLeaf() {
    return connection_.ForEach(
        "SELECT type, file, function, line,"
        "  (SELECT message FROM shapes s WHERE s.pattern = n.pattern AND s.leaf = n.leaf"
        "   ORDER BY last_seen DESC, newest DESC LIMIT 1)"
        " FROM (SELECT m.pattern, leaf, type, file, function, line" TREEFALL_MEMBERSHIPS
        "  JOIN patterns p ON p.number = m.pattern"
        "  ORDER BY p.last_seen DESC, p.newest DESC, position LIMIT 1) n",
        {head_, only_}, [&](const Row& row) {
          issue_.set_type(row.String(0));
          issue_.set_file(row.String(1));
          issue_.set_function(row.String(2));
          if (!row.IsNull(3)) issue_.set_line(static_cast<int32_t>(row.Integer(3)));
          issue_.set_message(row.String(4));
          return absl::OkStatus();
        });
  }

  absl::Status ReadShapes(int64_t most) {
    // Beside max(), SQLite takes a bare column from the row that has the maximum.
    return connection_.ForEach(
        "SELECT shape, message, sum(s.reports), max(s.last_seen)" TREEFALL_MEMBERSHIPS
        " CROSS JOIN shapes s ON s.pattern = m.pattern AND s.leaf = m.leaf"
        " GROUP BY shape ORDER BY 3 DESC, shape LIMIT ?3",
        {head_, only_, most}, [&](const Row& row) {
          v1::MessageShape& shape = *issue_.add_message_shapes();
          shape.set_shape(row.String(0));
          shape.set_example(row.String(1));
          // One report may have a shape in two issues that were merged.
          shape.set_reports(std::min<uint64_t>(row.Integer(2), issue_.reports()));
          return absl::OkStatus();
        });
  }

  absl::Status ReadActivity(v1::Histogram& activity) {
    constexpr Sql kByHour =
        "SELECT hour * 3600, reports FROM hours WHERE pattern IN" TREEFALL_PATTERNS
        " AND hour >= ?3 / 3600 AND hour < ?4 / 3600";
    constexpr Sql kBySecond =
        "SELECT time / 1000000000, 1 FROM reports WHERE pattern IN" TREEFALL_PATTERNS
        " AND time >= ?3 * 1000000000 AND time < ?4 * 1000000000 UNION ALL"
        " SELECT time / 1000000000, reports FROM minutes WHERE pattern IN" TREEFALL_PATTERNS
        " AND time >= ?3 * 1000000000 AND time < ?4 * 1000000000";
    const int64_t start = activity.start_unix_nanos() / kSecondNanos;
    const int64_t step = Signed(activity.step_seconds());
    return connection_.ForEach(step % kHourSeconds == 0 ? kByHour : kBySecond,
                               {head_, only_, start, start + step * activity.reports_size()},
                               [&](const Row& row) {
                                 AddActivity(row.Integer(0), row.Integer(1), activity);
                                 return absl::OkStatus();
                               });
  }

  Connection& connection_;
  const int64_t head_;
  const int64_t only_;
  v1::Issue issue_;
};

absl::Status ReadCounts(Connection& connection, Sql sql, int64_t head,
                        google::protobuf::RepeatedPtrField<v1::Count>& counts) {
  return connection.ForEach(sql, {head, 0, kMostValues}, [&](const Row& row) {
    v1::Count& count = *counts.Add();
    if (!row.Bytes(0).empty()) count.set_value(row.String(0));
    count.set_reports(row.Integer(1));
    return absl::OkStatus();
  });
}

absl::Status ReadHistory(Connection& connection, int64_t head, v1::GetIssueResponse& response) {
  return connection.ForEach(
      "SELECT kind, time, release, subject FROM"
      " (SELECT * FROM changes WHERE issue = ? ORDER BY number DESC LIMIT ?) ORDER BY number",
      {head, kMostChanges}, [&](const Row& row) {
        *response.add_history() = ChangeIn(row);
        return absl::OkStatus();
      });
}

}  // namespace

v1::IssueChange ChangeIn(const Row& row) {
  v1::IssueChange change;
  change.set_kind(static_cast<v1::IssueChange::Kind>(row.Integer(0)));
  change.set_time_unix_nanos(row.Integer(1));
  change.set_release(row.String(2));
  change.set_subject(row.String(3));
  return change;
}

absl::StatusOr<v1::Issue> ReadIssue(Connection& connection, int64_t head,
                                    const v1::Histogram& activity) {
  return IssueReader(connection, head, 0).Read(activity, kShapesInList);
}

absl::StatusOr<v1::GetIssueResponse> GetIssue(Connection& connection, const IdMatch& match,
                                              int64_t now) {
  TREEFALL_ASSIGN(const std::vector<int64_t> heads, HeadsOf(connection, match));
  if (heads.empty()) return Damaged("issue");
  const int64_t head = heads.front();
  const v1::Histogram activity = EmptyActivity({}, now);
  v1::GetIssueResponse response;
  TREEFALL_ASSIGN(*response.mutable_issue(),
                  IssueReader(connection, head, 0).Read(activity, kMostValues));
  TREEFALL_TRY(
      ReadCounts(connection,
                 "SELECT release, sum(reports) FROM patterns WHERE number IN" TREEFALL_PATTERNS
                 " GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT ?3",
                 head, *response.mutable_releases()));
  TREEFALL_TRY(
      ReadCounts(connection,
                 "SELECT environment, sum(reports) FROM patterns WHERE number IN" TREEFALL_PATTERNS
                 " GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT ?3",
                 head, *response.mutable_environments()));
  TREEFALL_TRY(ReadCounts(connection,
                          "SELECT host, sum(reports) FROM hosts WHERE pattern IN" TREEFALL_PATTERNS
                          " GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT ?3",
                          head, *response.mutable_hosts()));
  TREEFALL_TRY(ReadHistory(connection, head, response));
  TREEFALL_ASSIGN(const std::vector<int64_t> merged,
                  connection.Integers("SELECT number FROM issues WHERE head = ?1 AND number != ?1"
                                      " AND EXISTS (SELECT 1 FROM memberships WHERE issue = number)"
                                      " ORDER BY number LIMIT ?2",
                                      {head, kMostValues}));
  for (const int64_t number : merged) {
    TREEFALL_ASSIGN(*response.add_merged(),
                    IssueReader(connection, head, number).Read(activity, kShapesInList));
  }
  return response;
}

}  // namespace treefall::sqlite
