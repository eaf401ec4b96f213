#include "storage/sqlite/retention/subtraction.h"

#include <map>
#include <set>

#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/model/summaries.h"
#include "storage/sqlite/retention/steps.h"

namespace treefall::sqlite {
namespace {

class Subtraction {
 public:
  Subtraction(Connection& connection, RecordReader& reader)
      : connection_(connection), reader_(reader), pattern_(reader.pattern()) {}

  absl::Status Run(std::span<const InsertedReport> taken) {
    TREEFALL_TRY(Load());
    std::map<int64_t, int64_t> hours;
    int64_t bytes = 0, repeats = 0;
    for (const auto& [report, arrival, is_kept] : taken) {
      ForEachCount(*report, arrival,
                   [](Tally& tally, const ReportCount& one) { tally.taken.Add(one); });
      hours[HourOf(report->time_unix_nanos)] += report->count();
      repeats += report->repeats;
      bytes += StoredSize(*report);
    }
    const Tally& total = tallies_[kTotal];
    const TimeRange before = total.all.seen;
    const int64_t left = total.all.reports - total.taken.reports;
    if (left == 0) return DeletePattern(connection_, pattern_);
    if (left > removed_) TREEFALL_TRY(FindNewEnds(/*are_firsts=*/false));
    if (removed_ == 0) TREEFALL_TRY(FindNewEnds(/*are_firsts=*/true));
    for (auto& [key, tally] : tallies_) {
      if (tally.taken.reports == 0) continue;
      tally.all.Subtract(tally.taken, tally.stored, removed_ > 0);
      if (key != kTotal) TREEFALL_TRY(WriteHostOrShape(key, tally.all));
    }
    TREEFALL_TRY(WriteHoursAndTotal(hours, bytes, repeats, before));
    return left == removed_ ? MergeIntoPlaceholder(connection_, pattern_) : absl::OkStatus();
  }

 private:
  // A shape's leaf and text, or kHost and a host's name.
  using Key = std::pair<int64_t, std::string>;
  static constexpr int64_t kHost = -1;
  static inline const Key kTotal = {-2, ""};

  struct Tally {
    bool has_room() const { return taken.reports < all.reports; }

    ReportCount all, taken, stored;
  };

  absl::Status Load() {
    TREEFALL_TRY(connection_.ForEach("SELECT removed, repeats FROM patterns WHERE number = ?",
                                     {pattern_}, [&](const Row& row) {
                                       removed_ = row.Integer(0);
                                       has_repeats_ = row.Integer(1) > 0;
                                     }));
    return connection_.ForEach(
        "SELECT ?2, x'', reports, first_seen, last_seen, newest, x'' FROM patterns WHERE number = "
        "?1"
        " UNION ALL SELECT ?3, host, reports, first_seen, last_seen, 0, x'' FROM hosts"
        " WHERE pattern = ?1"
        " UNION ALL SELECT leaf, shape, reports, last_seen, last_seen, newest, message FROM shapes"
        " WHERE pattern = ?1",
        {pattern_, kTotal.first, kHost}, [&](const Row& row) {
          tallies_[{row.Integer(0), row.String(1)}].all = {row.Integer(2),
                                                           {row.Integer(3), row.Integer(4)},
                                                           static_cast<uint64_t>(row.Integer(5)),
                                                           row.String(6)};
        });
  }

  // Visits each row that counts the report, with a count of that report alone.
  void ForEachCount(const ReportRecord& report, uint64_t arrival,
                    absl::FunctionRef<void(Tally&, const ReportCount&)> visit) {
    // A host or a shape without a row of its own is counted under `rest`.
    const auto visit_row = [&](const Key& key, std::string_view rest, const ReportCount& one) {
      auto found = tallies_.find(key);
      if (found == tallies_.end() || !found->second.has_room())
        found = tallies_.find({key.first, std::string(rest)});
      if (found != tallies_.end()) visit(found->second, one);
    };
    const TimeRange time = report.seen();
    visit(tallies_[kTotal], {report.count(), time, arrival});
    visit_row({kHost, report.origin->host}, "", {report.count(), time});
    for (const ShapeRecord& shape : report.shapes) {
      visit_row({shape.leaf, shape.shape}, kOtherShapes,
                {report.count(), shape.is_first ? time : TimeRange::None(),
                 shape.is_first ? arrival : 0, shape.message});
    }
  }

  // Reads the stored reports next to the taken ones, until each row that lost its first or its
  // newest report has found another.
  absl::Status FindNewEnds(bool are_firsts) {
    constexpr Sql kForward =
        "SELECT arrival FROM reports WHERE pattern = ? AND time >= ? ORDER BY time, arrival";
    constexpr Sql kBackward =
        "SELECT arrival FROM reports WHERE pattern = ? AND time <= ?"
        " ORDER BY time DESC, arrival DESC";
    std::set<const Tally*> wanted;
    for (const auto& [key, tally] : tallies_) {
      const bool lost_end = are_firsts
                                ? key.first < 0 && tally.taken.seen.first <= tally.all.seen.first
                                : tally.taken.last() >= tally.all.last();
      if (lost_end && tally.taken.reports > 0 && tally.has_room()) wanted.insert(&tally);
    }
    if (wanted.empty()) return absl::OkStatus();
    const TimeRange seen = tallies_[kTotal].taken.seen;
    const auto add = [&](const Row& row) -> absl::Status {
      TREEFALL_ASSIGN(const ReportRecord report, reader_.Read(row.Integer(0)));
      ForEachCount(report, row.Integer(0), [&](Tally& tally, const ReportCount& one) {
        tally.stored.Add(one);
        if (!one.seen.empty()) wanted.erase(&tally);
      });
      return absl::OkStatus();
    };
    TREEFALL_TRY(connection_.While(are_firsts ? kForward : kBackward,
                                   {pattern_, are_firsts ? seen.first : seen.last},
                                   [&](const Row& row) -> absl::StatusOr<bool> {
                                     TREEFALL_TRY(add(row));
                                     return !wanted.empty();
                                   }));
    if (!are_firsts || !has_repeats_) return absl::OkStatus();
    // A report with repeats is sorted by the last of them, so any of these may be the first.
    return connection_.ForEach("SELECT arrival FROM reports WHERE pattern = ? AND repeats > 0",
                               {pattern_}, add);
  }

  absl::Status WriteHostOrShape(const Key& key, const ReportCount& count) {
    const auto& [leaf, name] = key;
    if (count.reports <= 0) {
      return leaf == kHost ? connection_.Run("DELETE FROM hosts WHERE pattern = ? AND host = ?",
                                             {pattern_, name})
                           : connection_.Run(
                                 "DELETE FROM shapes WHERE pattern = ? AND leaf = ? AND shape = ?",
                                 {pattern_, leaf, name});
    }
    if (leaf == kHost) {
      return connection_.Run(
          "UPDATE hosts SET reports = ?, first_seen = ?, last_seen = ? WHERE pattern = ? AND host "
          "= ?",
          {count.reports, count.seen.first, count.seen.last, pattern_, name});
    }
    return connection_.Run(
        "UPDATE shapes SET reports = ?, last_seen = ?, newest = ?, message = ?"
        " WHERE pattern = ? AND leaf = ? AND shape = ?",
        {count.reports, count.seen.last, Signed(count.newest), count.message, pattern_, leaf,
         name});
  }

  absl::Status WriteHoursAndTotal(const std::map<int64_t, int64_t>& hours, int64_t bytes,
                                  int64_t repeats, const TimeRange& before) {
    for (const auto& [hour, reports] : hours) {
      TREEFALL_TRY(
          connection_.Run("UPDATE hours SET reports = reports - ? WHERE pattern = ? AND hour = ?",
                          {reports, pattern_, hour}));
    }
    TREEFALL_TRY(
        connection_.Run("DELETE FROM hours WHERE pattern = ? AND reports <= 0", {pattern_}));
    ReportCount& total = tallies_[kTotal].all;
    if (removed_ > 0) {
      TREEFALL_TRY(connection_.ForEach(
          "SELECT min(hour), max(hour) FROM hours WHERE pattern = ? GROUP BY pattern", {pattern_},
          [&](const Row& row) { total.FitToHours(row.Integer(0), row.Integer(1), before); }));
    }
    return connection_.Run(
        "UPDATE patterns SET reports = ?, first_seen = ?, last_seen = ?, newest = ?,"
        " bytes = bytes - ?, repeats = repeats - ? WHERE number = ?",
        {total.reports, total.seen.first, total.seen.last, Signed(total.newest), bytes, repeats,
         pattern_});
  }

  Connection& connection_;
  RecordReader& reader_;
  const int64_t pattern_;
  int64_t removed_ = 0;
  bool has_repeats_ = false;
  std::map<Key, Tally> tallies_;
};

}  // namespace

absl::StatusOr<RecordReader> RecordReader::Start(Connection& connection, int64_t project,
                                                 int64_t pattern, ReportDescriber describe) {
  RecordReader reader(connection, project, pattern, describe);
  TREEFALL_ASSIGN(const auto memberships, reader.shared_.Memberships(pattern));
  PatternRecord record;
  for (const auto& each : memberships) record.issues.push_back({each.issue, "", each.leaves});
  reader.pattern_ = std::make_shared<const PatternRecord>(std::move(record));
  return reader;
}

absl::StatusOr<ReportRecord> RecordReader::Read(int64_t arrival) {
  ReportRecord record;
  TREEFALL_TRY(connection_.ForEach(
      "SELECT id, time, received, type, message, body, origin, repeats, first_time"
      " FROM reports WHERE arrival = ?",
      {arrival}, [&](const Row& row) -> absl::Status {
        TREEFALL_ASSIGN(const v1::Origin* origin, shared_.Origin(project_, row.Integer(6)));
        record = {row.String(0), row.Integer(1), row.Integer(2),
                  row.String(3), row.String(4),  std::make_shared<const OriginRecord>(*origin),
                  pattern_};
        record.body = row.String(5);
        record.repeats = row.Integer(7);
        record.first_unix_nanos = row.Integer(8);
        return absl::OkStatus();
      }));
  if (record.pattern == nullptr) return Damaged("report");
  v1::Report report;
  TREEFALL_TRY(DescribeRecord(describe_, record, report));
  return record;
}

absl::Status SubtractReports(Connection& connection, RecordReader& reader,
                             std::span<const InsertedReport> taken) {
  return Subtraction(connection, reader).Run(taken);
}

}  // namespace treefall::sqlite
