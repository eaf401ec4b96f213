#include "storage/sqlite/retention/moves.h"

#include <deque>
#include <map>
#include <set>

#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/model/responses.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/retention/subtraction.h"
#include "storage/sqlite/write/batch_writer.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {
namespace {

// Adds reports of one pattern to other patterns.
class Destinations {
 public:
  Destinations(Connection& connection, int64_t project, PinnedRows& pins,
               Regrouping::Memberships source)
      : connection_(connection),
        project_(project),
        writer_(connection, project, pins),
        source_(std::move(source)) {}

  // Calls must be in order of arrival.
  absl::Status Add(const InsertedReport& old, std::shared_ptr<const PatternRecord> pattern,
                   ReportDescriber describe) {
    TREEFALL_ASSIGN(const int64_t number, NumberOf(*pattern));
    ReportRecord& record = records_.emplace_back(*old.report);
    record.pattern = std::move(pattern);
    record.shapes.clear();
    record.messages.clear();
    record.tags.clear();
    v1::Report report;
    TREEFALL_TRY(DescribeRecord(describe, record, report));
    for (const v1::Frame& frame : report.trail().frames()) {
      if (frame.code() == 0 || !trails_.emplace(number, frame.code()).second) continue;
      TREEFALL_TRY(connection_.Run("INSERT OR IGNORE INTO trails (pattern, code) VALUES (?, ?)",
                                   {number, Signed(frame.code())}));
    }
    moved_[number].push_back({&record, old.arrival});
    return connection_.Run("UPDATE reports SET pattern = ? WHERE arrival = ?",
                           {number, old.arrival});
  }

  absl::Status WriteCounts() {
    std::vector<std::vector<const ReportRecord*>> groups;
    for (const auto& [number, reports] : moved_) {
      groups.emplace_back();
      for (const InsertedReport& each : reports) groups.back().push_back(each.report);
    }
    std::vector<std::vector<IndexDocument>> documents = DocumentBuilder().Build(groups);
    CommitAggregator aggregator;
    auto next = documents.begin();
    for (const auto& [number, reports] : moved_) aggregator.Add(number, reports, *next++);
    return aggregator.WritePatterns(connection_);
  }

  const Regrouping& regrouping() const { return regrouping_; }

 private:
  absl::StatusOr<int64_t> NumberOf(const PatternRecord& pattern) {
    int64_t& number = numbers_[pattern.id];
    if (number != 0) return number;
    TREEFALL_ASSIGN(number, PatternNumber(connection_, project_, pattern.id));
    std::vector<const IssueRecord*> created;
    if (number == 0) {
      TREEFALL_ASSIGN(number, writer_.InsertRow(pattern));
      TREEFALL_ASSIGN(created, writer_.WriteContents(number, pattern));
    }
    TREEFALL_ASSIGN(const auto memberships, PatternReader(connection_).Memberships(number));
    TREEFALL_TRY(regrouping_.Add(source_, memberships, pattern, created));
    return number;
  }

  Connection& connection_;
  const int64_t project_;
  PatternWriter writer_;
  const Regrouping::Memberships source_;
  Regrouping regrouping_{ReprocessCause::kRules};
  std::map<ContentId, int64_t> numbers_;
  std::set<std::pair<int64_t, ContentId>> trails_;
  std::deque<ReportRecord> records_;
  std::map<int64_t, std::vector<InsertedReport>> moved_;  // By pattern.
};

}  // namespace

absl::StatusOr<StoredReportPage> ListPatternReports(Connection& connection,
                                                    std::string_view project, ContentId pattern,
                                                    const std::string& page) {
  TREEFALL_ASSIGN(const ListPosition start, PageStart({.page = page, .reverse = true}));
  TREEFALL_ASSIGN(const int64_t project_number, ProjectNumber(connection, project));
  TREEFALL_ASSIGN(const int64_t number, PatternNumber(connection, project_number, pattern));
  StoredReportPage result;
  int64_t bytes = 0;
  TREEFALL_TRY(connection.While(
      "SELECT time, arrival, id, type, message, body FROM reports"
      " WHERE pattern = ?1 AND time >= ?2 AND (time > ?2 OR arrival >= ?3) ORDER BY time, arrival",
      {number, start.time, start.row}, [&](const Row& row) -> absl::StatusOr<bool> {
        if (std::ssize(result.reports) == kMaxMovedReports || bytes >= kMaxMovedBytes) {
          result.next_page = EncodePosition({row.Integer(0), row.Integer(1)});
          return false;
        }
        bytes += kReportOverheadBytes + std::ssize(row.Bytes(4)) + std::ssize(row.Bytes(5));
        v1::Report& report = result.reports.emplace_back();
        TREEFALL_TRY(UnpackBody(row.Bytes(5), row.Bytes(3), row.Bytes(4), report));
        report.set_id(row.String(2));
        report.set_time_unix_nanos(row.Integer(0));
        return true;
      }));
  return result;
}

absl::StatusOr<uint64_t> MoveReports(Connection& connection, std::string_view project,
                                     ContentId from, const std::vector<ReportMove>& moves,
                                     ReportDescriber describe, PinnedRows& pins, int64_t now) {
  TREEFALL_ASSIGN(const int64_t project_number, ProjectNumber(connection, project));
  TREEFALL_ASSIGN(const int64_t pattern, PatternNumber(connection, project_number, from));
  std::map<int64_t, const ReportMove*> by_arrival;
  for (const ReportMove& move : moves) {
    TREEFALL_ASSIGN(const std::optional<int64_t> arrival,
                    connection.Integer(
                        "SELECT arrival FROM reports WHERE project = ? AND id = ? AND +pattern = ?",
                        {project_number, move.id, pattern}));
    if (arrival && move.pattern->id != from) by_arrival.emplace(*arrival, &move);
  }
  if (by_arrival.empty()) return 0;

  TREEFALL_ASSIGN(RecordReader reader,
                  RecordReader::Start(connection, project_number, pattern, describe));
  TREEFALL_ASSIGN(auto memberships, PatternReader(connection).Memberships(pattern));
  Destinations destinations(connection, project_number, pins, std::move(memberships));
  std::deque<ReportRecord> records;
  std::vector<InsertedReport> taken;
  uint64_t moved = 0;
  for (const auto& [arrival, move] : by_arrival) {
    TREEFALL_ASSIGN(records.emplace_back(), reader.Read(arrival));
    taken.push_back({&records.back(), arrival});
    moved += records.back().count();
    TREEFALL_TRY(destinations.Add(taken.back(), move->pattern, describe));
  }
  TREEFALL_TRY(destinations.WriteCounts());
  TREEFALL_TRY(SubtractReports(connection, reader, taken));
  TREEFALL_TRY(FollowReports(connection, project_number, destinations.regrouping(), now));
  return moved;
}

}  // namespace treefall::sqlite
