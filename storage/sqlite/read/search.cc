#include "storage/sqlite/read/search.h"

#include <algorithm>

#include "absl/strings/escaping.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"

namespace treefall::sqlite {
namespace {

using Field = FilterTerm::Field;

// The outline cache's size, counted in exceptions and frames.
constexpr size_t kMaxOutlineCacheSize = 200'000;
constexpr int kLargeBodyExceptions = 16;
constexpr size_t kMaxCachedBodies = 10'000;

#define TREEFALL_PATTERN_COLUMNS                                                                  \
  "SELECT number, project, release, environment, level, reports, first_seen, last_seen, removed," \
  " service, repeats"

SearchHits IntersectHits(const SearchHits& a, const SearchHits& b) {
  SearchHits both;
  for (const auto& [pattern, ranges] : a) {
    const auto other = b.find(pattern);
    if (other == b.end()) continue;
    if (TimeRanges shared = Intersect(ranges, other->second); !shared.empty()) {
      both.emplace(pattern, std::move(shared));
    }
  }
  return both;
}

void MergeHits(const SearchHits& more, SearchHits& to) {
  for (const auto& [pattern, ranges] : more) {
    TimeRanges& all = to[pattern];
    all.insert(all.end(), ranges.begin(), ranges.end());
    Normalize(all);
  }
}

// Rewrites each `issue:` term to name the issue's merge root.
absl::Status ResolveMergeRoots(Connection& connection, Filter& filter) {
  for (FilterTerm& term : filter) {
    if (term.field != Field::kIssue) continue;
    TREEFALL_TRY(connection.ForEach(
        "SELECT h.id FROM projects p CROSS JOIN issues i ON i.project = p.number"
        " JOIN issues h ON h.number = i.head WHERE i.id = ?",
        {absl::HexStringToBytes(term.value)},
        [&](const Row& row) { term.value = absl::BytesToHexString(row.String(0)); }));
  }
  return absl::OkStatus();
}

// Returns the lowest and the highest host name that may match.
std::pair<std::string, std::string> HostBounds(const ReportFilter& filter) {
  // This sorts after all UTF-8 text. A host name that is not UTF-8 is found by its whole value.
  const std::string highest(1024, '\xff');
  for (const Clause& clause : filter.clauses()) {
    if (clause.field != Field::kHost || clause.negated) continue;
    std::pair<std::string, std::string> bounds(clause.terms.front().value, "");
    for (const Clause::Term& term : clause.terms) {
      bounds.first = std::min(bounds.first, term.value);
      bounds.second = std::max(bounds.second, term.prefix ? term.value + highest : term.value);
    }
    return bounds;
  }
  return {"", highest};
}

}  // namespace

bool ScanPlan::MatchesAll() const {
  return !checks_host && body.empty() && times.size() == 1 && times[0].Covers(pattern.seen);
}

absl::StatusOr<std::unique_ptr<Search>> Search::Start(Connection& connection,
                                                      const Selection& selection, Scope scope) {
  Filter filter = selection.filter;
  TREEFALL_TRY(ResolveMergeRoots(connection, filter));
  std::unique_ptr<Search> search(new Search(connection, filter));
  TREEFALL_TRY(connection.ForEach("SELECT number, name FROM projects", {}, [&](const Row& row) {
    if (search->filter_.AllowsProject(row.Bytes(1), selection.project)) {
      search->projects_.emplace(row.Integer(0), row.String(1));
    }
  }));
  if (scope == Scope::kAll) TREEFALL_TRY(search->LookUpTerms());
  return search;
}

bool Search::HasOnlyProjectAndTime() const {
  return std::ranges::all_of(filter_.clauses(),
                             [](const Clause& clause) { return clause.field == Field::kProject; });
}

absl::Status Search::LookUpTerms() {
  for (const Clause& clause : filter_.clauses()) {
    if (clause.negated) continue;
    std::optional<SearchHits> any = SearchHits();
    for (const Clause::Term& term : clause.terms) {
      TREEFALL_ASSIGN(const std::optional<SearchHits> found, LookUp(clause, term));
      if (!found) {
        any.reset();
        break;
      }
      MergeHits(*found, *any);
    }
    if (any) hits_ = hits_ ? IntersectHits(*hits_, *any) : *std::move(any);
  }
  return absl::OkStatus();
}

// Returns nullopt if no index covers the term.
absl::StatusOr<std::optional<SearchHits>> Search::LookUp(const Clause& clause,
                                                         const Clause::Term& term) {
  std::optional<SearchHits> found;
  std::vector<FoldedText::Probe> probes;
  switch (clause.field) {
    case Field::kIssue:
      found.emplace();
      TREEFALL_TRY(connection_.ForEach(
          "SELECT m.pattern FROM projects p CROSS JOIN issues h ON h.project = p.number"
          " JOIN issues i ON i.head = h.number JOIN memberships m ON m.issue = i.number"
          " WHERE h.id = ?",
          {absl::HexStringToBytes(term.value)},
          [&](const Row& row) { (*found)[row.Integer(0)] = {TimeRange()}; }));
      break;
    case Field::kTag:
      if (!term.prefix && !term.value.empty()) probes = {ProbeForTag(clause.tag, term.value)};
      break;
    case Field::kText:
    case Field::kFile:
    case Field::kFunction:
      probes = term.folded.Probes(term.prefix);
      break;
    default:
      break;
  }
  for (const FoldedText::Probe& probe : probes) {
    TREEFALL_ASSIGN(PostingList postings, PostingList::Find(connection_, probe));
    found = found ? IntersectHits(*found, postings.AllHits()) : postings.AllHits();
    if (clause.field == Field::kText) postings_[&clause].push_back(std::move(postings));
    if (found->empty()) break;
  }
  return found;
}

absl::StatusOr<std::vector<PatternRow>> Search::Candidates() {
  std::vector<PatternRow> all;
  const auto add = [&](Sql sql, int64_t key) -> absl::Status {
    TREEFALL_ASSIGN(std::vector<PatternRow> batch, ReadCandidates(sql, key));
    std::ranges::move(batch, std::back_inserter(all));
    return absl::OkStatus();
  };
  if (hits_) {
    for (const auto& [pattern, times] : *hits_) {
      TREEFALL_TRY(add(TREEFALL_PATTERN_COLUMNS " FROM patterns WHERE number = ?", pattern));
    }
    return all;
  }
  for (const auto& [project, name] : projects_) {
    TREEFALL_TRY(add(TREEFALL_PATTERN_COLUMNS " FROM patterns WHERE project = ?", project));
  }
  return all;
}

absl::StatusOr<std::vector<PatternRow>> Search::CandidatesOf(int64_t root) {
  return ReadCandidates(
      TREEFALL_PATTERN_COLUMNS
      " FROM patterns WHERE number IN"
      " (SELECT pattern FROM issues i JOIN memberships ON issue = i.number WHERE head = ?)",
      root);
}

absl::StatusOr<std::vector<PatternRow>> Search::ReadCandidates(Sql sql, int64_t key) {
  std::vector<PatternRow> patterns;
  TREEFALL_TRY(connection_.ForEach(sql, {key}, [&](const Row& row) {
    const TimeRange seen{row.Integer(6), row.Integer(7)};
    if (projects_.contains(row.Integer(1)) && (!hits_ || hits_->contains(row.Integer(0))) &&
        !seen.Intersection(filter_.times()).empty() &&
        filter_.Allows(Field::kRelease, row.Bytes(2)) &&
        filter_.Allows(Field::kEnvironment, row.Bytes(3))) {
      patterns.push_back(
          {row.Integer(0), row.Integer(1), row.String(2), row.String(3),
           static_cast<v1::Level>(row.Integer(4)), static_cast<uint64_t>(row.Integer(5)), seen,
           static_cast<uint64_t>(row.Integer(8)), row.String(9), row.Integer(10) > 0});
    }
  }));
  return patterns;
}

absl::StatusOr<ScanPlan> Search::Plan(const PatternRow& pattern, std::optional<uint64_t> root_id) {
  ScanPlan scan{pattern, {pattern.seen.Intersection(filter_.times())}};
  if (hits_) scan.times = Intersect(scan.times, hits_->at(pattern.number));
  if (!root_id && filter_.NeedsIssues()) {
    TREEFALL_ASSIGN(const PatternIssues* issues, patterns_.Issues(pattern.number));
    if (!filter_.AllowsIssues(issues->states)) return ScanPlan{pattern};
  }
  if (!scan.times.empty() && filter_.Has(Field::kHost)) TREEFALL_TRY(NarrowByHost(scan));
  if (scan.times.empty()) return scan;
  TREEFALL_ASSIGN(std::optional<BodyCheck> check, CheckOutline(pattern, root_id));
  if (!check) return ScanPlan{pattern};
  scan.body = *std::move(check);
  TREEFALL_TRY(NarrowByWords(scan));
  return scan;
}

absl::Status Search::NarrowByWords(ScanPlan& scan) {
  for (const BodyCheck::Words& words : scan.body.words) {
    const auto found = postings_.find(&filter_.clauses()[words.clause]);
    if (found == postings_.end()) continue;
    TREEFALL_ASSIGN(const CachedOutline* known, OutlineOf(scan.pattern));
    for (const PostingList& postings : found->second) {
      scan.times = Intersect(
          scan.times,
          postings.HitsInExceptions(scan.pattern.number, known->outline, scan.body.exceptions));
    }
  }
  return absl::OkStatus();
}

absl::Status Search::NarrowByHost(ScanPlan& scan) {
  const auto [lowest, highest] = HostBounds(filter_);
  TimeRanges times;
  uint64_t reports = 0;
  TREEFALL_TRY(
      connection_.ForEach("SELECT host, reports, first_seen, last_seen FROM hosts"
                          " WHERE pattern = ? AND host BETWEEN ? AND ?",
                          {scan.pattern.number, lowest, highest}, [&](const Row& row) {
                            if (filter_.Allows(Field::kHost, row.Bytes(0))) {
                              reports += row.Integer(1);
                              times.push_back({row.Integer(2), row.Integer(3)});
                            }
                          }));
  if (reports == scan.pattern.reports) return absl::OkStatus();
  Normalize(times);
  scan.times = Intersect(scan.times, times);
  scan.checks_host = true;
  return absl::OkStatus();
}

absl::StatusOr<const Search::CachedOutline*> Search::OutlineOf(const PatternRow& pattern) {
  if (const auto found = outlines_.find(pattern.number); found != outlines_.end()) {
    return &found->second;
  }
  CachedOutline known;
  TREEFALL_ASSIGN(known.outline, patterns_.Outline(pattern.number));
  if (filter_.NeedsFrames()) {
    TREEFALL_TRY(patterns_.AddStacks(pattern.project, pattern.number, known.outline));
  }
  known.groups = GroupsOf(known.outline);
  TREEFALL_ASSIGN(const PatternIssues* issues, patterns_.Issues(pattern.number));
  TREEFALL_ASSIGN(known.leaves, issues->AllLeaves(known.outline));
  if (outline_cache_size_ > kMaxOutlineCacheSize) {
    outlines_.clear();
    outline_cache_size_ = 0;
  }
  outline_cache_size_ += known.groups.size();
  for (const v1::Stack& stack : known.outline.stacks()) outline_cache_size_ += stack.frames_size();
  return &(outlines_[pattern.number] = std::move(known));
}

absl::StatusOr<std::optional<BodyCheck>> Search::CheckOutline(const PatternRow& pattern,
                                                              std::optional<uint64_t> root_id) {
  if (!filter_.NeedsOutline()) return filter_.Check(v1::Report::default_instance(), {});
  TREEFALL_ASSIGN(const CachedOutline* known, OutlineOf(pattern));
  TREEFALL_ASSIGN(const PatternIssues* issues, patterns_.Issues(pattern.number));
  return filter_.Check(known->outline,
                       root_id ? Focus::OnLeaves(known->outline, known->groups,
                                                 issues->leaves[issues->index_of_root.at(*root_id)])
                               : Focus::Whole(known->outline, known->leaves));
}

absl::Status Search::Visit(const ScanPlan& scan, const TimeRange& times, bool oldest_first,
                           MatchVisitor visit) {
  constexpr Sql kForward =
      "SELECT time, arrival FROM reports WHERE pattern = ? AND time BETWEEN ? AND ?"
      " ORDER BY time, arrival";
  constexpr Sql kBackward =
      "SELECT time, arrival FROM reports WHERE pattern = ? AND time BETWEEN ? AND ?"
      " ORDER BY time DESC, arrival DESC";
  TimeRanges ranges = Intersect(scan.times, {times});
  if (!oldest_first) std::ranges::reverse(ranges);
  bool more = true;
  for (size_t i = 0; more && i < ranges.size(); ++i) {
    TREEFALL_TRY(connection_.While(oldest_first ? kForward : kBackward,
                                   {scan.pattern.number, ranges[i].first, ranges[i].last},
                                   [&](const Row& row) -> absl::StatusOr<bool> {
                                     const ListPosition position{row.Integer(0), row.Integer(1)};
                                     TREEFALL_ASSIGN(const bool passes, Passes(scan, position.row));
                                     if (!passes) return true;
                                     TREEFALL_ASSIGN(more, visit(position));
                                     return more;
                                   }));
  }
  return absl::OkStatus();
}

absl::StatusOr<bool> Search::Matches(int64_t pattern, ListPosition position) {
  const auto [found, is_new] = scans_.try_emplace(pattern);
  ScanPlan& scan = found->second;
  if (is_new) {
    TREEFALL_ASSIGN(
        const std::vector<PatternRow> rows,
        ReadCandidates(TREEFALL_PATTERN_COLUMNS " FROM patterns WHERE number = ?", pattern));
    if (!rows.empty()) {
      TREEFALL_ASSIGN(scan, Plan(rows.front()));
    }
  }
  if (std::ranges::none_of(scan.times, [&](const TimeRange& r) { return r.Has(position.time); })) {
    return false;
  }
  return Passes(scan, position.row);
}

absl::StatusOr<bool> Search::Passes(const ScanPlan& scan, int64_t arrival) {
  if (!scan.checks_host && scan.body.empty()) return true;
  // A cached report has passed the host check, which is the same for all of a pattern's issues.
  if (const auto known = large_bodies_.find(arrival); known != large_bodies_.end()) {
    return scan.body.Allows(known->second);
  }
  bool passes = false;
  TREEFALL_TRY(connection_.ForEach(
      "SELECT origin, type, message, body FROM reports WHERE arrival = ?", {arrival},
      [&](const Row& row) -> absl::Status {
        if (scan.checks_host) {
          TREEFALL_ASSIGN(const v1::Origin* origin,
                          patterns_.Origin(scan.pattern.project, row.Integer(0)));
          if (!filter_.Allows(Field::kHost, origin->host())) return absl::OkStatus();
        }
        passes = scan.body.empty();
        if (passes) return absl::OkStatus();
        TREEFALL_TRY(UnpackBody(row.Bytes(3), row.Bytes(1), row.Bytes(2), body_));
        BodyMatches matches = filter_.Match(body_);
        passes = scan.body.Allows(matches);
        if (body_.exceptions_size() >= kLargeBodyExceptions &&
            large_bodies_.size() < kMaxCachedBodies) {
          large_bodies_.emplace(arrival, std::move(matches));
        }
        return absl::OkStatus();
      }));
  return passes;
}

}  // namespace treefall::sqlite
