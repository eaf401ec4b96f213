#include "storage/sqlite/write/aggregator.h"

#include <algorithm>
#include <map>
#include <ranges>
#include <string_view>
#include <utility>

#include "common/status_macros.h"
#include "storage/model/activity.h"
#include "storage/model/triage.h"
#include "storage/sqlite/db/word_index.h"
#include "storage/sqlite/write/triage.h"

namespace treefall::sqlite {
namespace {

struct Figures {
  void Add(const Arrival& arrival) {
    const int64_t time = arrival.report->time_unix_nanos;
    ++reports;
    if (time >= seen.last) newest = arrival.number;
    seen.Add({time, time});
  }

  int64_t reports = 0;
  TimeRange seen = TimeRange::None();
  int64_t newest = 0;
};

struct ShapeFigures {
  int64_t reports = 0;
  Figures as_first;
  std::string_view message;
};

Figures FiguresOf(std::span<const Arrival> stored) {
  Figures figures;
  for (const Arrival& arrival : stored) figures.Add(arrival);
  return figures;
}

absl::Status WriteShape(Connection& connection, int64_t pattern, int64_t leaf,
                        std::string_view shape, const ShapeFigures& figures) {
  const auto run = [&](Sql sql) {
    return connection.Run(sql, {pattern, leaf, shape, figures.reports, figures.as_first.seen.last,
                                figures.as_first.newest, figures.message});
  };
  TREEFALL_TRY(
      run("UPDATE shapes SET reports = reports + ?4, last_seen = max(last_seen, ?5),"
          " newest = iif(?5 < last_seen, newest, ?6), message = iif(?5 < last_seen, message, ?7)"
          " WHERE pattern = ?1 AND leaf = ?2 AND shape = ?3"));
  if (connection.Changed()) return absl::OkStatus();
  TREEFALL_ASSIGN(const std::optional<int64_t> kept,
                  connection.Integer("SELECT count(*) FROM shapes WHERE pattern = ? AND leaf = ?",
                                     {pattern, leaf}));
  if (kept >= kMostShapes && shape != kOtherShapes) {
    return WriteShape(connection, pattern, leaf, kOtherShapes, figures);
  }
  return run(
      "INSERT INTO shapes (pattern, leaf, shape, reports, last_seen, newest, message)"
      " VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)");
}

absl::Status CountShapes(Connection& connection, int64_t pattern, std::span<const Arrival> stored) {
  std::map<std::pair<uint32_t, std::string_view>, ShapeFigures> shapes;
  for (const Arrival& arrival : stored) {
    for (const ShapeRecord& shape : arrival.report->shapes) {
      ShapeFigures& figures = shapes[{shape.leaf, shape.shape}];
      if (shape.is_first) figures.as_first.Add(arrival);
      if (figures.reports++ == 0 || figures.as_first.newest == arrival.number) {
        figures.message = shape.message;
      }
    }
  }
  for (const auto& [key, figures] : shapes) {
    TREEFALL_TRY(WriteShape(connection, pattern, key.first, key.second, figures));
  }
  return absl::OkStatus();
}

}  // namespace

absl::Status CountInPattern(Connection& connection, int64_t pattern,
                            std::span<const Arrival> stored) {
  const Figures all = FiguresOf(stored);
  int64_t bytes = 0;
  for (const Arrival& arrival : stored) bytes += WeightOf(*arrival.report);
  TREEFALL_TRY(connection.Run(
      "UPDATE patterns SET reports = reports + ?2, bytes = bytes + ?6, first_seen = "
      "min(first_seen, ?3),"
      " last_seen = max(last_seen, ?4), newest = iif(?4 < last_seen, newest, ?5) WHERE number = ?1",
      {pattern, all.reports, all.seen.first, all.seen.last, all.newest, bytes}));

  std::map<int64_t, int64_t> hours;
  std::map<std::string_view, Figures> hosts;
  for (const Arrival& arrival : stored) {
    ++hours[HourOf(arrival.report->time_unix_nanos)];
    hosts[arrival.report->origin->host].Add(arrival);
  }
  for (const auto& [hour, reports] : hours) {
    TREEFALL_TRY(
        connection.Run("INSERT INTO hours (pattern, hour, reports) VALUES (?1, ?2, ?3)"
                       " ON CONFLICT DO UPDATE SET reports = reports + ?3",
                       {pattern, hour, reports}));
  }
  for (const auto& [host, figures] : hosts) {
    TREEFALL_TRY(connection.Run(
        "INSERT INTO hosts (pattern, host, reports, first_seen, last_seen)"
        " VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET reports = reports + ?3,"
        " first_seen = min(first_seen, ?4), last_seen = max(last_seen, ?5)",
        {pattern, host, figures.reports, figures.seen.first, figures.seen.last}));
  }
  return CountShapes(connection, pattern, stored);
}

absl::Status CountInIssues(Connection& connection, int64_t pattern, std::span<const Arrival> stored,
                           std::map<int64_t, std::vector<Arrival>>& of_watching) {
  std::map<int64_t, bool> watches_by_head;
  TriageState triage;
  TREEFALL_TRY(connection.ForEach(
      "SELECT h.number, h.triage FROM memberships m JOIN issues i ON i.number = m.issue"
      " JOIN issues h ON h.number = i.head WHERE m.pattern = ?",
      {pattern}, [&](const Row& row) {
        TREEFALL_TRY(row.Parse(1, "issue", triage));
        watches_by_head[row.Integer(0)] = WatchesReports(triage);
        return absl::OkStatus();
      }));
  const Figures all = FiguresOf(stored);
  for (const auto& [head, watches] : watches_by_head) {
    TREEFALL_TRY(
        connection.Run("UPDATE issues SET reports = reports + ?2, first_seen = min(first_seen, ?3),"
                       " last_seen = max(last_seen, ?4) WHERE number = ?1",
                       {head, all.reports, all.seen.first, all.seen.last}));
    if (watches) std::ranges::copy(stored, std::back_inserter(of_watching[head]));
  }
  return absl::OkStatus();
}

void Rollup::Add(int64_t pattern, std::span<const Arrival> stored, std::span<Passage> passages) {
  constexpr int kMostTried = 8;
  Additions& additions = by_pattern_[pattern];
  additions.stored.insert(additions.stored.end(), stored.begin(), stored.end());
  for (Passage& passage : passages) {
    const auto latest = additions.passages | std::views::reverse | std::views::take(kMostTried);
    if (std::ranges::none_of(latest, [&](Passage* known) { return known->TakeIn(passage); })) {
      additions.passages.push_back(&passage);
    }
  }
}

absl::Status Rollup::Write(Connection& connection) const {
  PassageWriter passages(connection);
  std::map<int64_t, std::vector<Arrival>> of_watching;
  for (const auto& [pattern, additions] : by_pattern_) {
    TREEFALL_TRY(CountInPattern(connection, pattern, additions.stored));
    TREEFALL_TRY(CountInIssues(connection, pattern, additions.stored, of_watching));
    for (const Passage* passage : additions.passages) TREEFALL_TRY(passages.Add(pattern, *passage));
  }
  // Only now, as whether an issue regresses may depend on when each release was first seen.
  for (auto& [head, stored] : of_watching) {
    std::ranges::sort(stored, {}, &Arrival::number);
    TREEFALL_TRY(ApplyReports(connection, head, stored));
  }
  return passages.Finish();
}

}  // namespace treefall::sqlite
