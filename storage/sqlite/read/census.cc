#include "storage/sqlite/read/census.h"

#include <algorithm>

#include "absl/container/flat_hash_set.h"
#include "common/status_macros.h"
#include "storage/model/activity.h"

namespace treefall::sqlite {
namespace {

class CensusTaker {
 public:
  CensusTaker(Connection& connection, Search& search, const Scan& scan, const Grain& grain)
      : connection_(connection),
        search_(search),
        scan_(scan),
        pattern_(scan.pattern),
        by_host_(grain.by_host),
        step_(grain.by_host ? 0 : grain.step_seconds) {}

  absl::StatusOr<Census> Take() && {
    TREEFALL_TRY(Count());
    return std::move(cells_);
  }

 private:
  int64_t StepOf(int64_t time) const {
    return step_ > 0 ? FloorDivide(FloorDivide(time, kSecondNanos), step_) : 0;
  }

  void Add(std::string_view host, const TimeRange& seen, uint64_t reports) {
    CellFigures& figures = cells_[{std::string(by_host_ ? host : ""), StepOf(seen.first)}];
    figures.reports += reports;
    figures.seen.Add(seen);
  }

  absl::Status Count() {
    if (scan_.times.empty()) return absl::OkStatus();
    if (!scan_.body.empty()) return ReadEach({}, {});
    if (by_host_ || scan_.checks_host) return CountHosts();
    if (scan_.TakesAll() && step_ == 0) {
      Add("", pattern_.seen, pattern_.reports);
      return absl::OkStatus();
    }
    for (const TimeRange& range : scan_.times) {
      TREEFALL_TRY(step_ % kHourSeconds == 0 ? CountHours(range) : CountMoments(range));
    }
    return absl::OkStatus();
  }

  absl::Status CountHosts() {
    const ReportFilter& filter = search_.filter();
    absl::flat_hash_set<std::string> in_part;
    TREEFALL_TRY(connection_.ForEach(
        "SELECT host, reports, first_seen, last_seen FROM hosts WHERE pattern = ?",
        {pattern_.number}, [&](const Row& row) {
          const TimeRange seen{row.Integer(2), row.Integer(3)};
          if (!filter.Allows(FilterTerm::Field::kHost, row.Bytes(0))) return absl::OkStatus();
          if (filter.times().Covers(seen) && StepOf(seen.first) == StepOf(seen.last)) {
            Add(row.Bytes(0), seen, row.Integer(1));
          } else if (!filter.times().Within(seen).empty()) {
            in_part.insert(row.String(0));
          }
          return absl::OkStatus();
        }));
    return in_part.empty() ? absl::OkStatus() : ReadEach({}, in_part);
  }

  absl::Status CountHours(const TimeRange& range) {
    const TimeRange& seen = pattern_.seen;
    // An hour is whole if the range misses none of the pattern's reports in it.
    const int64_t first = HourOf(range.first) + (range.first > seen.first ? 1 : 0);
    const int64_t last = HourOf(range.last) - (range.last < seen.last ? 1 : 0);
    if (first > last) return CountMoments(range);
    if (range.first > seen.first) TREEFALL_TRY(CountMoments({range.first, first * kHourNanos - 1}));
    if (range.last < seen.last) TREEFALL_TRY(CountMoments({(last + 1) * kHourNanos, range.last}));
    return connection_.ForEach(
        "SELECT hour, reports FROM hours WHERE pattern = ? AND hour BETWEEN ? AND ?",
        {pattern_.number, first, last}, [&](const Row& row) {
          Add("", PartOfHour(pattern_.seen, row.Integer(0)), row.Integer(1));
          return absl::OkStatus();
        });
  }

  // For a range that is no whole hours.
  absl::Status CountMoments(const TimeRange& range) {
    TREEFALL_TRY(ReadEach(range, {}));
    if (pattern_.removed == 0) return absl::OkStatus();
    TREEFALL_TRY(connection_.ForEach(
        "SELECT time, reports FROM minutes WHERE pattern = ? AND time BETWEEN ? AND ?",
        {pattern_.number, range.first, range.last}, [&](const Row& row) {
          Add("", {row.Integer(0), row.Integer(0)}, row.Integer(1));
          return absl::OkStatus();
        }));
    // Removed reports of which only the hour is known stand at its start.
    return connection_.ForEach(
        "SELECT hour, reports FROM hours WHERE pattern = ? AND hour BETWEEN ? AND ?",
        {pattern_.number, HourOf(range.first), HourOf(range.last)},
        [&](const Row& row) -> absl::Status {
          const auto [start, end] = PartOfHour(pattern_.seen, row.Integer(0));
          if (!range.Has(start)) return absl::OkStatus();
          TREEFALL_ASSIGN(const std::optional<int64_t> placed,
                          connection_.Integer("SELECT (SELECT count(*) FROM reports WHERE pattern "
                                              "= ?1 AND time BETWEEN ?2 AND ?3)"
                                              " + coalesce(sum(reports), 0) FROM minutes WHERE "
                                              "pattern = ?1 AND time BETWEEN ?2 AND ?3",
                                              {pattern_.number, start, end}));
          if (placed < row.Integer(1)) Add("", {start, start}, row.Integer(1) - placed.value_or(0));
          return absl::OkStatus();
        });
  }

  // Of `hosts` alone, if there are any.
  absl::Status ReadEach(const TimeRange& times, const absl::flat_hash_set<std::string>& hosts) {
    return search_.Visit(scan_, times, true, [&](Place place) -> absl::StatusOr<bool> {
      const v1::Origin* origin = &v1::Origin::default_instance();
      if (by_host_ || !hosts.empty()) {
        TREEFALL_ASSIGN(
            const auto id,
            connection_.Integer("SELECT origin FROM reports WHERE arrival = ?", {place.row}));
        TREEFALL_ASSIGN(origin, search_.patterns().Origin(pattern_.project, id.value_or(0)));
      }
      if (hosts.empty() || hosts.contains(origin->host())) {
        Add(origin->host(), {place.time, place.time}, 1);
      }
      return true;
    });
  }

  Connection& connection_;
  Search& search_;
  const Scan& scan_;
  const PatternRow& pattern_;
  const bool by_host_;
  const int64_t step_;
  Census cells_;
};

}  // namespace

absl::StatusOr<Census> TakeCensus(Connection& connection, Search& search, const Scan& scan,
                                  const Grain& grain) {
  return CensusTaker(connection, search, scan, grain).Take();
}

}  // namespace treefall::sqlite
