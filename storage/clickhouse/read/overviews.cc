#include "storage/clickhouse/read/overviews.h"

#include "common/status_macros.h"
#include "storage/clickhouse/db/counts.h"
#include "storage/clickhouse/read/census.h"

namespace treefall::clickhouse {
namespace {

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

}  // namespace

absl::StatusOr<FacetCounts> CountReports(const View& view, Blobs& blobs, const Selection& selection,
                                         const Facet& facet) {
  TREEFALL_ASSIGN(const Search search,
                  Search::Start(view, blobs, selection, Search::Focusing::kWhole));
  FacetCounts counts;
  if (facet.kind == Facet::Kind::kTag) {
    TREEFALL_TRY(view.Query(Select({TagValue(facet.tag), "count()"}) +
                                search.From(search.Everything()) + " GROUP BY c1",
                            [&](Row& row) {
                              const std::string value = row.Text();
                              counts.reports += counts.by_value[value] = row.Number();
                            }));
    return counts;
  }
  absl::flat_hash_map<const Candidate*, uint64_t> by_pattern;
  TREEFALL_TRY(VisitTallies(view, search, facet.grain(),
                            [&](const Candidate& candidate, const Tally& tally) {
                              if (facet.is_by_cell()) {
                                counts.AddCell(facet, tally.host, tally.seen.first, tally.reports);
                              } else {
                                by_pattern[&candidate] += tally.reports;
                              }
                            }));
  for (const auto& [candidate, reports] : by_pattern) {
    const PatternFact& fact = *candidate->fact;
    const PatternIssues issues =
        facet.needs_issues() ? candidate->book->IssuesOf(fact) : PatternIssues();
    v1::Report outline;
    if (facet.needs_outline()) {
      TREEFALL_ASSIGN(outline, OutlineOf(fact.outline()));
    }
    TREEFALL_TRY(counts.AddPattern(facet,
                                   {candidate->book->name(), fact.release(), fact.environment(),
                                    static_cast<v1::Level>(fact.level()), issues, outline},
                                   reports));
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
    ReportsByValue dropped;
    for (const auto& [key, loss] : book.All<LossFact>())
      AddDropped(loss->total(), dropped[loss->host()]);
    projects.push_back(
        {book.name(), book.number(), reports[book.key()], Largest(dropped, dropped.size())});
  }
  return projects;
}

}  // namespace treefall::clickhouse
