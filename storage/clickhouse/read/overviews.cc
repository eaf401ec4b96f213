#include "storage/clickhouse/read/overviews.h"

#include <algorithm>
#include <map>
#include <set>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/read/census.h"
#include "storage/clickhouse/db/counts.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {
namespace {

using Kind = Facet::Kind;

// By host, `candidate` is any of its project, release and environment.
absl::Status VisitTallies(const View& view, const Search& search, const Grain& grain,
                          absl::FunctionRef<void(const Candidate& candidate, const Tally&)> visit) {
  absl::flat_hash_map<std::pair<uint64_t, uint64_t>, const Candidate*> by_key;
  for (const auto& [key, candidate] : search.candidates()) {
    const PatternFact& fact = *candidate.fact;
    by_key[{candidate.book->key(),
            grain.by_host ? DeploymentOf(fact.release(), fact.environment()) : key}] = &candidate;
  }
  for (const Slice& slice : {search.Plain(), search.Checked()}) {
    const Census census = grain.by_host
                              ? CensusOf(search, slice, Census::Of::kDeploymentsAndHosts)
                              : CensusOf(search, slice, Census::Of::kPatterns, grain.step_seconds);
    TREEFALL_TRY(TakeCensus(view, census, [&](const Tally& tally) {
      if (const auto found = by_key.find({tally.project, tally.key}); found != by_key.end())
        visit(*found->second, tally);
    }));
  }
  return absl::OkStatus();
}

absl::StatusOr<std::set<std::string>> ValuesOf(const Candidate& candidate, Kind kind) {
  const PatternFact& fact = *candidate.fact;
  if (kind == Kind::kProject) return std::set{candidate.book->name()};
  if (kind == Kind::kRelease) return std::set{fact.release()};
  if (kind == Kind::kEnvironment) return std::set{fact.environment()};
  if (kind == Kind::kLevel) return std::set{v1::Level_Name(static_cast<v1::Level>(fact.level()))};
  const PatternIssues issues = candidate.book->IssuesOf(fact);
  std::set<std::string> values;
  if (kind == Kind::kIssue) {
    for (const IssueState& issue : issues.states) values.insert(issue.id);
    return values;
  }
  TREEFALL_ASSIGN(const v1::Report outline, OutlineOf(fact.outline()));
  return TypesOf(outline, issues.leaves);
}

}  // namespace

absl::StatusOr<FacetCounts> CountReports(const View& view, Blobs& blobs, const Selection& selection,
                                         const Facet& facet) {
  TREEFALL_ASSIGN(const Search search,
                  Search::Start(view, blobs, selection, Search::Focusing::kWhole));
  FacetCounts counts;
  if (facet.kind == Kind::kTag) {
    TREEFALL_TRY(view.Query(Select({TagValue(facet.tag), "count()"}) +
                                search.From(search.Everything()) + " GROUP BY c1",
                            [&](Row& row) {
                              const std::string value = row.Text();
                              counts.reports += counts.by_value[value] = row.Number();
                            }));
    return counts;
  }
  absl::flat_hash_map<const Candidate*, uint64_t> by_pattern;
  const Grain grain{facet.kind == Kind::kHost, facet.kind == Kind::kHour ? kHourSeconds : 0};
  TREEFALL_TRY(
      VisitTallies(view, search, grain, [&](const Candidate& candidate, const Tally& tally) {
        counts.reports += tally.reports;
        (facet.kind == Kind::kHost   ? counts.by_value[std::string(tally.host)]
         : facet.kind == Kind::kHour ? counts.by_value[std::to_string(HourOf(tally.seen.first))]
                                     : by_pattern[&candidate]) += tally.reports;
      }));
  for (const auto& [candidate, reports] : by_pattern) {
    TREEFALL_ASSIGN(const std::set<std::string> values, ValuesOf(*candidate, facet.kind));
    for (const std::string& value : values) counts.by_value[value] += reports;
  }
  return counts;
}

absl::Status VisitCells(const View& view, Blobs& blobs, const Selection& selection,
                        const Grain& grain, CellVisitor visit) {
  TREEFALL_ASSIGN(const Search search,
                  Search::Start(view, blobs, selection, Search::Focusing::kWhole));
  absl::flat_hash_map<uint64_t, std::vector<IssueState>> issues;
  return VisitTallies(view, search, grain, [&](const Candidate& candidate, const Tally& tally) {
    const auto [states, is_new] = issues.try_emplace(candidate.key);
    if (is_new && !grain.by_host) states->second = candidate.book->IssuesOf(*candidate.fact).states;
    visit({candidate.book->name(), candidate.fact->release(), candidate.fact->environment(),
           states->second, tally.host, tally.reports, tally.seen});
  });
}

absl::StatusOr<std::vector<ProjectFacts>> ListProjects(const View& view) {
  absl::flat_hash_map<uint64_t, uint64_t> reports;
  TREEFALL_TRY(TakeCensus(view, {{"1"}},
                          [&](const Tally& tally) { reports[tally.project] += tally.reports; }));
  std::vector<ProjectFacts> projects;
  for (const Book& book : Book::AllIn(view.catalog())) {
    std::map<std::string, uint64_t> dropped;
    for (const auto& [key, loss] : book.All<LossFact>()) {
      uint64_t& sum = dropped[loss->host()];
      sum = std::min<uint64_t>(sum + loss->total(), INT64_MAX);
    }
    projects.push_back(
        {book.name(), book.number(), reports[book.key()], {dropped.begin(), dropped.end()}});
    std::ranges::sort(projects.back().dropped, {}, [](const auto& each) {
      return std::pair(~each.second, std::string_view(each.first));
    });
  }
  return projects;
}

}  // namespace treefall::clickhouse
