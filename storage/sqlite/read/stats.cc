#include "storage/sqlite/read/stats.h"

#include <set>

#include "common/status_macros.h"
#include "storage/model/activity.h"
#include "storage/model/report_body.h"
#include "storage/sqlite/read/census.h"

namespace treefall::sqlite {
namespace {

using Kind = Facet::Kind;

class Counter {
 public:
  Counter(Connection& connection, Search& search, const Facet& facet)
      : connection_(connection), search_(search), facet_(facet) {}

  absl::Status Add(const Scan& scan) {
    const Kind kind = facet_.kind;
    if (kind == Kind::kTag) return AddTags(scan);
    const Grain grain{kind == Kind::kHost, kind == Kind::kHour ? kHourSeconds : 0};
    TREEFALL_ASSIGN(const Census census, TakeCensus(connection_, search_, scan, grain));
    for (const auto& [key, figures] : census) {
      TREEFALL_ASSIGN(const std::set<std::string> values, ValuesOf(scan.pattern, key));
      for (const std::string& value : values) counts_.by_value[value] += figures.reports;
      counts_.reports += figures.reports;
    }
    return absl::OkStatus();
  }

  FacetCounts Take() { return std::move(counts_); }

 private:
  absl::Status AddTags(const Scan& scan) {
    const auto add = [&](const Row& row) {
      TREEFALL_TRY(UnpackBody(row.Bytes(0), "", "", body_));
      ++counts_.by_value[std::string(TagOf(body_, facet_.tag))];
      ++counts_.reports;
      return absl::OkStatus();
    };
    return search_.Visit(scan, {}, /*oldest_first=*/true, [&](Place place) -> absl::StatusOr<bool> {
      TREEFALL_TRY(
          connection_.ForEach("SELECT body FROM reports WHERE arrival = ?", {place.row}, add));
      return true;
    });
  }

  absl::StatusOr<std::set<std::string>> ValuesOf(const PatternRow& pattern,
                                                 const Census::key_type& cell) {
    if (facet_.kind == Kind::kHost) return std::set{cell.first};
    if (facet_.kind == Kind::kHour) return std::set{std::to_string(cell.second)};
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
    return TypesOf(outline, issues->leaves);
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
