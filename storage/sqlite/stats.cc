#include "storage/sqlite/stats.h"

#include <set>

#include "storage/activity.h"
#include "storage/report_body.h"
#include "storage/sqlite/search.h"
#include "storage/status_macros.h"

namespace treefall::sqlite {
namespace {

using Kind = Facet::Kind;

class Counter {
 public:
  Counter(Connection& connection, Search& search, const Facet& facet)
      : connection_(connection), search_(search), facet_(facet) {}

  absl::Status Add(const Scan& scan) {
    const Kind kind = facet_.kind;
    const bool differs_by_report = kind == Kind::kHost || kind == Kind::kHour || kind == Kind::kTag;
    uint64_t reports = 0;
    if (scan.TakesAll() && kind != Kind::kTag) {
      reports = scan.pattern.reports;
      if (differs_by_report) TREEFALL_TRY(AddRolledUp(scan.pattern));
    } else {
      TREEFALL_TRY(
          search_.Visit(scan, {}, /*oldest_first=*/true, [&](Place place) -> absl::StatusOr<bool> {
            ++reports;
            if (differs_by_report) TREEFALL_TRY(AddReport(place));
            return true;
          }));
    }
    counts_.reports += reports;
    if (differs_by_report || reports == 0) return absl::OkStatus();
    TREEFALL_ASSIGN(const std::set<std::string> values, ValuesOf(scan.pattern));
    for (const std::string& value : values) counts_.by_value[value] += reports;
    return absl::OkStatus();
  }

  FacetCounts Take() { return std::move(counts_); }

 private:
  absl::Status AddRolledUp(const PatternRow& pattern) {
    constexpr Sql kHosts = "SELECT host, reports FROM hosts WHERE pattern = ?";
    constexpr Sql kHours = "SELECT CAST(hour AS TEXT), reports FROM hours WHERE pattern = ?";
    return connection_.ForEach(facet_.kind == Kind::kHost ? kHosts : kHours, {pattern.number},
                               [&](const Row& row) {
                                 counts_.by_value[row.String(0)] += row.Integer(1);
                                 return absl::OkStatus();
                               });
  }

  absl::Status AddReport(Place place) {
    if (facet_.kind == Kind::kHour) {
      ++counts_.by_value[std::to_string(HourOf(place.time))];
      return absl::OkStatus();
    }
    return connection_.ForEach("SELECT project, origin, body FROM reports WHERE arrival = ?",
                               {place.row}, [&](const Row& row) -> absl::Status {
                                 if (facet_.kind == Kind::kTag) {
                                   TREEFALL_TRY(UnpackBody(row.Bytes(2), "", "", body_));
                                   ++counts_.by_value[std::string(TagOf(body_, facet_.tag))];
                                   return absl::OkStatus();
                                 }
                                 TREEFALL_ASSIGN(
                                     const v1::Origin* origin,
                                     search_.patterns().Origin(row.Integer(0), row.Integer(1)));
                                 ++counts_.by_value[origin->host()];
                                 return absl::OkStatus();
                               });
  }

  // For a facet that all of a pattern's reports share.
  absl::StatusOr<std::set<std::string>> ValuesOf(const PatternRow& pattern) {
    if (facet_.kind == Kind::kProject) return std::set{search_.projects().at(pattern.project)};
    if (facet_.kind == Kind::kRelease) return std::set{pattern.release};
    if (facet_.kind == Kind::kEnvironment) return std::set{pattern.environment};
    if (facet_.kind == Kind::kLevel) return std::set{v1::Level_Name(pattern.level)};
    TREEFALL_ASSIGN(const PatternIssues* issues, search_.patterns().Issues(pattern.number));
    std::set<std::string> values;
    if (facet_.kind == Kind::kIssue) {
      for (const IssueState& issue : issues->states) values.insert(issue.id);
      return values;
    }
    TREEFALL_ASSIGN(const v1::Report outline, search_.patterns().Outline(pattern.number));
    for (const std::vector<uint32_t>& leaves : issues->leaves) {
      for (const uint32_t leaf : leaves) {
        if (std::cmp_greater_equal(leaf, outline.exceptions_size())) return Damaged("pattern");
        values.insert(outline.exceptions(static_cast<int>(leaf)).type());
      }
    }
    return values;
  }

  Connection& connection_;
  Search& search_;
  const Facet& facet_;
  FacetCounts counts_;
  v1::Report body_;
};

}  // namespace

absl::StatusOr<FacetCounts> CountReports(Connection& connection, const Selection& selection,
                                         const Facet& facet) {
  TREEFALL_ASSIGN(const auto search, Search::Start(connection, selection, Search::Reach::kAll));
  TREEFALL_ASSIGN(const std::vector<PatternRow> patterns, search->Candidates());
  Counter counter(connection, *search, facet);
  for (const PatternRow& pattern : patterns) {
    TREEFALL_ASSIGN(const Scan scan, search->Plan(pattern));
    TREEFALL_TRY(counter.Add(scan));
  }
  return counter.Take();
}

}  // namespace treefall::sqlite
