#include "storage/clickhouse/read/issue_list.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/marked_text.h"
#include "storage/clickhouse/read/census.h"
#include "storage/clickhouse/read/issue_reader.h"
#include "storage/model/answers.h"
#include "storage/model/pages.h"

namespace treefall::clickhouse {
namespace {

using Field = FilterTerm::Field;
using Order = v1::ListIssuesRequest::Order;
using HeadName = std::pair<uint64_t, uint64_t>;  // With its project's key.

// Finds the heads that have a matching report.
class Matcher {
 public:
  Matcher(const View& view, const Search& search, const Totals& totals)
      : view_(view), search_(search), totals_(totals) {}

  absl::StatusOr<absl::flat_hash_set<HeadName>> Find() && {
    const ReportFilter& filter = search_.filter();
    for (const auto& [key, candidate] : search_.candidates()) {
      const TimeRange seen = SeenOf(candidate);
      const bool has_end = filter.times().Has(seen.first) || filter.times().Has(seen.last);
      if (!seen.empty() && has_end && !filter.Has(Field::kHost)) TakePlain(candidate);
    }
    TREEFALL_TRY(TakeCensus(view_, CensusOf(search_, {Undecided(false)}, Census::Of::kPatterns),
                            [&](const Tally& tally) {
                              if (const Candidate* found = search_.Find(tally.project, tally.key))
                                TakePlain(*found);
                            }));
    // A word that a failure always has is found in its latest reports, which spares reading the
    // rest.
    TimeRange all = TimeRange::None();
    for (const auto& [key, candidate] : search_.candidates()) all.Add(SeenOf(candidate));
    const int64_t latest =
        std::max(all.Within(filter.times()).last, INT64_MIN + kHourNanos) - kHourNanos;
    TREEFALL_TRY(CheckBodies({.first = latest + 1}));
    if (all.first <= latest) TREEFALL_TRY(CheckBodies({.last = latest}));
    return std::move(found_);
  }

 private:
  TimeRange SeenOf(const Candidate& candidate) const {
    const auto total = totals_.find(candidate.key);
    return total != totals_.end() ? total->second.seen : TimeRange::None();
  }

  void TakePlain(const Candidate& candidate) {
    for (const auto& [head, check] : candidate.heads) {
      if (check.empty()) found_.emplace(candidate.book->key(), head);
    }
  }

  // The patterns that may yet give a head its first match.
  std::string Undecided(bool by_body) const {
    return search_.ScopeOf([&](const Candidate& candidate) {
      return !SeenOf(candidate).Within(search_.filter().times()).empty() &&
             std::ranges::any_of(candidate.heads, [&](const auto& head) {
               return head.second.empty() != by_body &&
                      !found_.contains({candidate.book->key(), head.first});
             });
    });
  }

  // Asks which exceptions had which words, in each way that a pattern's reports have had them.
  absl::Status CheckBodies(const TimeRange& times) {
    Slice slice{Undecided(true)};
    if (slice.scope == "0") return absl::OkStatus();
    const std::vector<Clause>& clauses = search_.filter().clauses();
    std::vector<std::string> columns = {"project", "pattern"}, cheap = {search_.TagCondition()};
    std::vector<size_t> worded;
    std::string group = " GROUP BY c1, c2";
    for (size_t index = 0; index < clauses.size(); ++index) {
      if (clauses[index].field != Field::kText) continue;
      const Clause::Term& term = clauses[index].terms.front();
      worded.push_back(index);
      // Two clauses may be the same, and two columns may not.
      columns.push_back(absl::StrCat("arrayMap(line -> toUInt64(", HasWords("line", term), ") * ",
                                     index + 1, ", splitByChar('\\n', text))"));
      absl::StrAppend(&group, ", c", columns.size());
      if (clauses[index].negated) continue;
      const std::string by_name = search_.ScopeOf([&](const Candidate& candidate) {
        return std::ranges::any_of(candidate.heads, [&](const auto& head) {
          return !head.second.empty() &&
                 std::ranges::count(head.second.words, index, &BodyCheck::Words::clause) == 0;
        });
      });
      cheap.push_back(AnyOf({by_name, MayHaveWords("text", term)}));
    }
    slice.cheap = AllOf(cheap);
    slice.costly = "1";
    return view_.Query(Select(columns) + search_.From(slice, During(times)) + group, [&](Row& row) {
      const uint64_t project = row.Number();
      const Candidate* candidate = search_.Find(project, row.Number());
      BodyMatches matches{.clauses = clauses.size()};
      for (const size_t clause : worded) {
        const size_t exceptions = row.Size();
        matches.words.resize(std::max(matches.words.size(), exceptions * clauses.size()));
        for (size_t each = 0; each < exceptions; ++each)
          matches.words[each * clauses.size() + clause] = row.Number() != 0;
      }
      if (candidate == nullptr) return;
      for (const auto& [head, check] : candidate->heads) {
        if (check.Allows(matches)) found_.emplace(project, head);
      }
    });
  }

  const View& view_;
  const Search& search_;
  const Totals& totals_;
  absl::flat_hash_set<HeadName> found_;
};

// Over all their patterns, whatever the query.
absl::flat_hash_map<HeadName, Count> FiguresOf(const Search& search, const Totals& totals) {
  absl::flat_hash_map<HeadName, Count> figures;
  absl::flat_hash_set<uint64_t> heads;
  for (const auto& [key, total] : totals) {
    const Book& book = search.books().at(total.project);
    const PatternFact* pattern = book.Find<PatternFact>(key);
    if (pattern == nullptr) continue;
    heads.clear();
    for (const PatternFact::Membership& membership : pattern->memberships()) {
      const uint64_t head = book.HeadOf(membership.issue());
      if (heads.insert(head).second) figures[{book.key(), head}].Add(total);
    }
  }
  return figures;
}

uint64_t DroppedReports(const Search& search) {
  uint64_t dropped = 0;
  for (const auto& [project, book] : search.books()) {
    for (const auto& [key, loss] : book.All<LossFact>())
      AddDropped(loss->total(), dropped, UINT64_MAX);
  }
  return dropped;
}

}  // namespace

absl::StatusOr<v1::ListIssuesResponse> ListIssues(const View& view, Blobs& blobs,
                                                  const Selection& selection, Order order,
                                                  const Paging& paging, int64_t now) {
  TREEFALL_ASSIGN(const Place start, StartOf(paging));
  TREEFALL_ASSIGN(const Search search,
                  Search::Start(view, blobs, selection, Search::Focusing::kByIssue));
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, search.InProjects()));
  TREEFALL_ASSIGN(const auto matching, Matcher(view, search, totals).Find());

  std::vector<std::pair<Place, HeadName>> ranked;
  for (const auto& [name, whole] : FiguresOf(search, totals)) {
    const auto created = static_cast<int64_t>(search.books().at(name.first).OrderOf(name.second));
    const Place place = PlaceOfIssue(order, whole.reports, whole.seen, created);
    if (matching.contains(name) && !ComesBefore(place, start, paging))
      ranked.emplace_back(place, name);
  }
  std::ranges::sort(
      ranked, [&](const auto& a, const auto& b) { return ComesBefore(a.first, b.first, paging); });
  std::vector<Place> places;
  std::vector<Subject> subjects;
  for (const auto& [place, name] :
       std::span(ranked).first(std::min(ranked.size(), paging.size + 1))) {
    places.push_back(place);
    if (subjects.size() < paging.size)
      subjects.push_back({search.books().at(name.first), name.second});
  }
  TREEFALL_ASSIGN(std::vector<v1::Issue> issues,
                  ReadIssues(view, subjects, EmptyActivity(search.filter().times(), now),
                             kShapesInList, &totals));
  v1::ListIssuesResponse response;
  TREEFALL_ASSIGN(*response.mutable_next_page(), FillPage(places, paging, [&](int64_t) {
    v1::Issue& issue = issues[response.issues_size()];
    return (*response.add_issues() = std::move(issue)).ByteSizeLong();
  }));
  response.set_dropped_reports(DroppedReports(search));
  return response;
}

}  // namespace treefall::clickhouse
