#include "storage/sqlite/write/aggregator.h"

#include <algorithm>
#include <map>
#include <ranges>
#include <string_view>
#include <utility>

#include "common/status_macros.h"
#include "storage/model/retention.h"
#include "storage/model/time_ranges.h"
#include "storage/model/triage.h"
#include "storage/sqlite/db/word_index.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {
namespace {

struct ReportTotals {
  void Add(const InsertedReport& inserted) {
    reports += inserted.report->count();
    if (inserted.report->time_unix_nanos >= seen.last) newest = inserted.arrival;
    seen.Add(inserted.report->seen());
  }

  int64_t reports = 0;
  TimeRange seen = TimeRange::None();
  int64_t newest = 0;
};

struct ShapeTotals {
  int64_t reports = 0;
  ReportTotals as_first;
  std::string_view message;
};

ReportTotals TotalsOf(std::span<const InsertedReport> stored) {
  ReportTotals totals;
  for (const InsertedReport& each : stored) totals.Add(each);
  return totals;
}

absl::Status WriteShape(Connection& connection, int64_t pattern, int64_t leaf,
                        std::string_view shape, const ShapeTotals& totals) {
  const auto run = [&](Sql sql) {
    return connection.Run(sql, {pattern, leaf, shape, totals.reports, totals.as_first.seen.last,
                                totals.as_first.newest, totals.message});
  };
  TREEFALL_TRY(
      run("UPDATE shapes SET reports = reports + ?4, last_seen = max(last_seen, ?5),"
          " newest = iif(?5 < last_seen, newest, ?6), message = iif(?5 < last_seen, message, ?7)"
          " WHERE pattern = ?1 AND leaf = ?2 AND shape = ?3"));
  if (connection.Changed()) return absl::OkStatus();
  TREEFALL_ASSIGN(const std::optional<int64_t> kept,
                  connection.Integer("SELECT count(*) FROM shapes WHERE pattern = ? AND leaf = ?",
                                     {pattern, leaf}));
  if (kept >= kMaxShapes && shape != kOtherShapes) {
    return WriteShape(connection, pattern, leaf, kOtherShapes, totals);
  }
  return run(
      "INSERT INTO shapes (pattern, leaf, shape, reports, last_seen, newest, message)"
      " VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)");
}

absl::Status CountShapes(Connection& connection, int64_t pattern,
                         std::span<const InsertedReport> stored) {
  std::map<std::pair<uint32_t, std::string_view>, ShapeTotals> shapes;
  for (const InsertedReport& each : stored) {
    for (const ShapeRecord& shape : each.report->shapes) {
      ShapeTotals& totals = shapes[{shape.leaf, shape.shape}];
      if (shape.is_first) totals.as_first.Add(each);
      const bool is_newest =
          shape.is_first && totals.as_first.seen.last == each.report->time_unix_nanos;
      if (totals.reports == 0 || is_newest) totals.message = shape.message;
      totals.reports += each.report->count();
    }
  }
  for (const auto& [key, totals] : shapes) {
    TREEFALL_TRY(WriteShape(connection, pattern, key.first, key.second, totals));
  }
  return absl::OkStatus();
}

// Updates a pattern's totals, and its counts by hour, host and message shape. `stored` is in order
// of arrival, and not empty.
absl::Status CountInPattern(Connection& connection, int64_t pattern,
                            std::span<const InsertedReport> stored) {
  const ReportTotals all = TotalsOf(stored);
  int64_t bytes = 0, repeats = 0;
  RemovedCounts removed;
  for (const auto& [report, arrival, is_kept] : stored) {
    if (is_kept) {
      bytes += StoredSize(*report);
      repeats += report->repeats;
    } else {
      removed.Add(report->time_unix_nanos, report->count(),
                  report->received_unix_nanos - kMinutesKeptNanos);
    }
  }
  TREEFALL_TRY(connection.Run(
      "UPDATE patterns SET reports = reports + ?2, bytes = bytes + ?6, repeats = repeats + ?7,"
      " removed = removed + ?8, first_seen = min(first_seen, ?3), last_seen = max(last_seen, ?4),"
      " newest = iif(?4 < last_seen, newest, ?5) WHERE number = ?1",
      {pattern, all.reports, all.seen.first, all.seen.last, all.newest, bytes, repeats,
       removed.reports()}));
  TREEFALL_TRY(removed.WriteMinutes(connection, pattern));

  std::map<int64_t, int64_t> hours;
  std::map<std::string_view, ReportTotals> hosts;
  for (const InsertedReport& each : stored) {
    hours[HourOf(each.report->time_unix_nanos)] += each.report->count();
    hosts[each.report->origin->host].Add(each);
  }
  for (const auto& [hour, reports] : hours) {
    TREEFALL_TRY(
        connection.Run("INSERT INTO hours (pattern, hour, reports) VALUES (?1, ?2, ?3)"
                       " ON CONFLICT DO UPDATE SET reports = reports + ?3",
                       {pattern, hour, reports}));
  }
  for (const auto& [host, totals] : hosts) {
    TREEFALL_TRY(connection.Run(
        "INSERT INTO hosts (pattern, host, reports, first_seen, last_seen)"
        " VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET reports = reports + ?3,"
        " first_seen = min(first_seen, ?4), last_seen = max(last_seen, ?5)",
        {pattern, host, totals.reports, totals.seen.first, totals.seen.last}));
  }
  return CountShapes(connection, pattern, stored);
}

// Updates the totals of the pattern's merge roots. Also appends `stored` to `watched` for each root
// whose state WatchesReports.
absl::Status CountInIssues(Connection& connection, int64_t pattern,
                           std::span<const InsertedReport> stored,
                           std::map<int64_t, std::vector<InsertedReport>>& watched) {
  std::map<int64_t, bool> watches_by_root;
  TriageState triage;
  TREEFALL_TRY(connection.ForEach(
      "SELECT h.number, h.triage FROM memberships m JOIN issues i ON i.number = m.issue"
      " JOIN issues h ON h.number = i.head WHERE m.pattern = ?",
      {pattern}, [&](const Row& row) {
        TREEFALL_TRY(row.Parse(1, "issue", triage));
        watches_by_root[row.Integer(0)] = WatchesReports(triage);
        return absl::OkStatus();
      }));
  const ReportTotals all = TotalsOf(stored);
  for (const auto& [root, watches] : watches_by_root) {
    TREEFALL_TRY(
        connection.Run("UPDATE issues SET reports = reports + ?2, first_seen = min(first_seen, ?3),"
                       " last_seen = max(last_seen, ?4) WHERE number = ?1",
                       {root, all.reports, all.seen.first, all.seen.last}));
    if (watches) std::ranges::copy(stored, std::back_inserter(watched[root]));
  }
  return absl::OkStatus();
}

}  // namespace

void RemovedCounts::Add(int64_t time, int64_t reports, int64_t minutes_after) {
  reports_ += reports;
  if (time <= minutes_after) return;
  Minute& minute = minutes_[time / kMinuteNanos];
  minute = {time, minute.reports + reports};
}

absl::Status RemovedCounts::WriteMinutes(Connection& connection, int64_t pattern) const {
  for (const auto& [number, minute] : minutes_) {
    // A minute that already has a row keeps it, so that a flood does not add one with each commit.
    TREEFALL_TRY(connection.Run(
        "INSERT INTO minutes (pattern, time, reports) VALUES (?1, coalesce("
        " (SELECT min(time) FROM minutes WHERE pattern = ?1 AND time >= ?4 AND time < ?5), ?2), ?3)"
        " ON CONFLICT DO UPDATE SET reports = reports + ?3",
        {pattern, minute.time, minute.reports, number * kMinuteNanos,
         (number + 1) * kMinuteNanos}));
  }
  return absl::OkStatus();
}

void CommitAggregator::Add(int64_t pattern, std::span<const InsertedReport> stored,
                           std::span<IndexDocument> documents) {
  constexpr int kMaxMergeAttempts = 8;
  Additions& additions = by_pattern_[pattern];
  additions.stored.insert(additions.stored.end(), stored.begin(), stored.end());
  for (IndexDocument& document : documents) {
    const auto latest =
        additions.documents | std::views::reverse | std::views::take(kMaxMergeAttempts);
    if (std::ranges::none_of(latest,
                             [&](IndexDocument* known) { return known->TryMerge(document); })) {
      additions.documents.push_back(&document);
    }
  }
}

absl::Status CommitAggregator::WritePatterns(Connection& connection) const {
  DocumentWriter documents(connection);
  for (const auto& [pattern, additions] : by_pattern_) {
    TREEFALL_TRY(CountInPattern(connection, pattern, additions.stored));
    for (const IndexDocument* document : additions.documents)
      TREEFALL_TRY(documents.Add(pattern, *document));
  }
  return documents.Finish();
}

absl::Status CommitAggregator::Write(Connection& connection) const {
  TREEFALL_TRY(WritePatterns(connection));
  std::map<int64_t, std::vector<InsertedReport>> watched;
  for (const auto& [pattern, additions] : by_pattern_)
    TREEFALL_TRY(CountInIssues(connection, pattern, additions.stored, watched));
  // This follows all the counting, because a regression may depend on when each release was first
  // seen.
  for (auto& [root, stored] : watched) {
    std::ranges::sort(stored, {}, &InsertedReport::arrival);
    TREEFALL_TRY(ApplyReports(connection, root, stored));
  }
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
