#include "storage/sqlite/read/search.h"

#include <algorithm>

#include "absl/strings/escaping.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"

namespace treefall::sqlite {
namespace {

using Field = FilterTerm::Field;

// In exceptions and frames.
constexpr size_t kMostOutlineWeight = 200'000;
constexpr int kLargeBody = 16;
constexpr size_t kMostLargeBodies = 10'000;

#define TREEFALL_PATTERN_COLUMNS \
  "SELECT number, project, release, environment, level, reports, first_seen, last_seen, removed"

// Makes each `issue:` term name the head of its issue.
absl::Status NameHeads(Connection& connection, Filter& filter) {
  for (FilterTerm& term : filter) {
    if (term.field != Field::kIssue) continue;
    TREEFALL_TRY(
        connection.ForEach("SELECT h.id FROM projects p CROSS JOIN issues i ON i.project = p.number"
                           " JOIN issues h ON h.number = i.head WHERE i.id = ?",
                           {absl::HexStringToBytes(term.value)}, [&](const Row& row) {
                             term.value = absl::BytesToHexString(row.String(0));
                             return absl::OkStatus();
                           }));
  }
  return absl::OkStatus();
}

// The least and the greatest host that may match.
std::pair<std::string, std::string> HostBounds(const ReportFilter& filter) {
  // No text of UTF-8 is greater, and a host's name is otherwise found by its whole value.
  const std::string greatest(1024, '\xff');
  for (const Clause& clause : filter.clauses()) {
    if (clause.field != Field::kHost || clause.negated) continue;
    std::pair<std::string, std::string> bounds(clause.terms.front().value, "");
    for (const Clause::Term& term : clause.terms) {
      bounds.first = std::min(bounds.first, term.value);
      bounds.second = std::max(bounds.second, term.prefix ? term.value + greatest : term.value);
    }
    return bounds;
  }
  return {"", greatest};
}

}  // namespace

bool Scan::TakesAll() const {
  return !checks_host && body.empty() && times.size() == 1 && times[0].Covers(pattern.seen);
}

absl::StatusOr<std::unique_ptr<Search>> Search::Start(Connection& connection,
                                                      const Selection& selection, Reach reach) {
  Filter filter = selection.filter;
  TREEFALL_TRY(NameHeads(connection, filter));
  std::unique_ptr<Search> search(new Search(connection, filter));
  const std::string only = search->filter_.Has(Field::kProject) ? "" : selection.project;
  TREEFALL_TRY(connection.ForEach("SELECT number, name FROM projects WHERE ?1 IN ('', name)",
                                  {Text{only}}, [&](const Row& row) {
                                    if (search->filter_.Allows(Field::kProject, row.Bytes(1))) {
                                      search->projects_.emplace(row.Integer(0), row.String(1));
                                    }
                                    return absl::OkStatus();
                                  }));
  if (reach == Reach::kAll) TREEFALL_TRY(search->LookUpTerms());
  return search;
}

bool Search::IsPlain() const {
  return std::ranges::all_of(filter_.clauses(),
                             [](const Clause& clause) { return clause.field == Field::kProject; });
}

absl::Status Search::LookUpTerms() {
  for (const Clause& clause : filter_.clauses()) {
    if (clause.negated) continue;
    std::optional<Sightings> any = Sightings();
    for (const Clause::Term& term : clause.terms) {
      TREEFALL_ASSIGN(const std::optional<Sightings> found, LookUp(clause, term));
      if (!found) {
        any.reset();
        break;
      }
      AddAll(*found, *any);
    }
    if (any) sightings_ = sightings_ ? InBoth(*sightings_, *any) : *std::move(any);
  }
  return absl::OkStatus();
}

// Nothing where no index can tell.
absl::StatusOr<std::optional<Sightings>> Search::LookUp(const Clause& clause,
                                                        const Clause::Term& term) {
  std::optional<Sightings> found;
  std::vector<FoldedText::Probe> probes;
  switch (clause.field) {
    case Field::kIssue:
      found.emplace();
      TREEFALL_TRY(connection_.ForEach(
          "SELECT m.pattern FROM projects p CROSS JOIN issues h ON h.project = p.number"
          " JOIN issues i ON i.head = h.number JOIN memberships m ON m.issue = i.number"
          " WHERE h.id = ?",
          {absl::HexStringToBytes(term.value)}, [&](const Row& row) {
            (*found)[row.Integer(0)] = {TimeRange()};
            return absl::OkStatus();
          }));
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
    TREEFALL_ASSIGN(Mentions mentions, Mentions::Find(connection_, probe));
    found = found ? InBoth(*found, mentions.Anywhere()) : mentions.Anywhere();
    if (clause.field == Field::kText) mentions_[&clause].push_back(std::move(mentions));
    if (found->empty()) break;
  }
  return found;
}

absl::StatusOr<std::vector<PatternRow>> Search::Candidates() {
  std::vector<PatternRow> all;
  const auto add = [&](Sql sql, int64_t key) -> absl::Status {
    TREEFALL_ASSIGN(std::vector<PatternRow> some, ReadCandidates(sql, key));
    std::ranges::move(some, std::back_inserter(all));
    return absl::OkStatus();
  };
  if (sightings_) {
    for (const auto& [pattern, times] : *sightings_) {
      TREEFALL_TRY(add(TREEFALL_PATTERN_COLUMNS " FROM patterns WHERE number = ?", pattern));
    }
    return all;
  }
  for (const auto& [project, name] : projects_) {
    TREEFALL_TRY(add(TREEFALL_PATTERN_COLUMNS " FROM patterns WHERE project = ?", project));
  }
  return all;
}

absl::StatusOr<std::vector<PatternRow>> Search::CandidatesOf(int64_t head) {
  return ReadCandidates(
      TREEFALL_PATTERN_COLUMNS
      " FROM patterns WHERE number IN"
      " (SELECT pattern FROM issues i JOIN memberships ON issue = i.number WHERE head = ?)",
      head);
}

absl::StatusOr<std::vector<PatternRow>> Search::ReadCandidates(Sql sql, int64_t key) {
  std::vector<PatternRow> patterns;
  TREEFALL_TRY(connection_.ForEach(sql, {key}, [&](const Row& row) {
    const TimeRange seen{row.Integer(6), row.Integer(7)};
    if (projects_.contains(row.Integer(1)) &&
        (!sightings_ || sightings_->contains(row.Integer(0))) &&
        !seen.Within(filter_.times()).empty() && filter_.Allows(Field::kRelease, row.Bytes(2)) &&
        filter_.Allows(Field::kEnvironment, row.Bytes(3))) {
      patterns.push_back({row.Integer(0), row.Integer(1), row.String(2), row.String(3),
                          static_cast<v1::Level>(row.Integer(4)),
                          static_cast<uint64_t>(row.Integer(5)), seen,
                          static_cast<uint64_t>(row.Integer(8))});
    }
    return absl::OkStatus();
  }));
  return patterns;
}

absl::StatusOr<Scan> Search::Plan(const PatternRow& pattern, std::optional<uint64_t> root) {
  Scan scan{pattern, {pattern.seen.Within(filter_.times())}};
  if (sightings_) scan.times = Intersect(scan.times, sightings_->at(pattern.number));
  if (!root && filter_.NeedsIssues()) {
    TREEFALL_ASSIGN(const PatternIssues* issues, patterns_.Issues(pattern.number));
    if (!filter_.AllowsIssues(issues->states)) return Scan{pattern};
  }
  if (!scan.times.empty() && filter_.Has(Field::kHost)) TREEFALL_TRY(NarrowByHost(scan));
  if (scan.times.empty()) return scan;
  TREEFALL_ASSIGN(std::optional<BodyCheck> check, CheckOutline(pattern, root));
  if (!check) return Scan{pattern};
  scan.body = *std::move(check);
  TREEFALL_TRY(NarrowByWords(scan));
  return scan;
}

absl::Status Search::NarrowByWords(Scan& scan) {
  for (const BodyCheck::Words& words : scan.body.words) {
    const auto found = mentions_.find(&filter_.clauses()[words.clause]);
    if (found == mentions_.end()) continue;
    TREEFALL_ASSIGN(const KnownOutline* known, OutlineOf(scan.pattern));
    for (const Mentions& mentions : found->second) {
      scan.times = Intersect(scan.times, mentions.InLastLines(scan.pattern.number, known->outline,
                                                              scan.body.exceptions));
    }
  }
  return absl::OkStatus();
}

absl::Status Search::NarrowByHost(Scan& scan) {
  const auto [least, greatest] = HostBounds(filter_);
  TimeRanges times;
  uint64_t reports = 0;
  TREEFALL_TRY(
      connection_.ForEach("SELECT host, reports, first_seen, last_seen FROM hosts"
                          " WHERE pattern = ? AND host BETWEEN ? AND ?",
                          {scan.pattern.number, least, greatest}, [&](const Row& row) {
                            if (filter_.Allows(Field::kHost, row.Bytes(0))) {
                              reports += row.Integer(1);
                              times.push_back({row.Integer(2), row.Integer(3)});
                            }
                            return absl::OkStatus();
                          }));
  if (reports == scan.pattern.reports) return absl::OkStatus();
  Normalize(times);
  scan.times = Intersect(scan.times, times);
  scan.checks_host = true;
  return absl::OkStatus();
}

absl::StatusOr<const Search::KnownOutline*> Search::OutlineOf(const PatternRow& pattern) {
  if (const auto found = outlines_.find(pattern.number); found != outlines_.end()) {
    return &found->second;
  }
  KnownOutline known;
  TREEFALL_ASSIGN(known.outline, patterns_.Outline(pattern.number));
  if (filter_.NeedsFrames()) {
    TREEFALL_TRY(patterns_.AddStacks(pattern.project, pattern.number, known.outline));
  }
  known.groups = GroupsOf(known.outline);
  TREEFALL_ASSIGN(const PatternIssues* issues, patterns_.Issues(pattern.number));
  TREEFALL_ASSIGN(known.leaves, issues->AllLeaves(known.outline));
  if (outline_weight_ > kMostOutlineWeight) {
    outlines_.clear();
    outline_weight_ = 0;
  }
  outline_weight_ += known.groups.size();
  for (const v1::Stack& stack : known.outline.stacks()) outline_weight_ += stack.frames_size();
  return &(outlines_[pattern.number] = std::move(known));
}

absl::StatusOr<std::optional<BodyCheck>> Search::CheckOutline(const PatternRow& pattern,
                                                              std::optional<uint64_t> root) {
  if (!filter_.NeedsOutline()) return filter_.Check(v1::Report::default_instance(), {});
  TREEFALL_ASSIGN(const KnownOutline* known, OutlineOf(pattern));
  TREEFALL_ASSIGN(const PatternIssues* issues, patterns_.Issues(pattern.number));
  return filter_.Check(known->outline,
                       root ? Focus::OnLeaves(known->outline, known->groups,
                                              issues->leaves[issues->index_of_root.at(*root)])
                            : Focus::Whole(known->outline, known->leaves));
}

absl::Status Search::Visit(const Scan& scan, const TimeRange& times, bool oldest_first,
                           PlaceVisitor visit) {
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
                                     const Place place{row.Integer(0), row.Integer(1)};
                                     TREEFALL_ASSIGN(const bool passes, Passes(scan, place.row));
                                     if (!passes) return true;
                                     TREEFALL_ASSIGN(more, visit(place));
                                     return more;
                                   }));
  }
  return absl::OkStatus();
}

absl::StatusOr<bool> Search::Matches(int64_t pattern, Place place) {
  const auto [found, is_new] = scans_.try_emplace(pattern);
  Scan& scan = found->second;
  if (is_new) {
    TREEFALL_ASSIGN(
        const std::vector<PatternRow> rows,
        ReadCandidates(TREEFALL_PATTERN_COLUMNS " FROM patterns WHERE number = ?", pattern));
    if (!rows.empty()) {
      TREEFALL_ASSIGN(scan, Plan(rows.front()));
    }
  }
  if (std::ranges::none_of(scan.times, [&](const TimeRange& r) { return r.Has(place.time); })) {
    return false;
  }
  return Passes(scan, place.row);
}

absl::StatusOr<bool> Search::Passes(const Scan& scan, int64_t arrival) {
  if (!scan.checks_host && scan.body.empty()) return true;
  // It passed any check of its host, which is the same for all of a pattern's issues.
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
        if (body_.exceptions_size() >= kLargeBody && large_bodies_.size() < kMostLargeBodies) {
          large_bodies_.emplace(arrival, std::move(matches));
        }
        return absl::OkStatus();
      }));
  return passes;
}

}  // namespace treefall::sqlite
