#include "storage/clickhouse/write/triage.h"

#include <algorithm>
#include <set>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/read/report_reader.h"
#include "storage/model/answers.h"
#include "storage/model/release_order.h"

namespace treefall::clickhouse {
namespace {

using Change = v1::IssueChange;

ChangeFact ChangeOf(uint64_t issue, Change::Kind kind, int64_t time, const std::string& release,
                    const std::string& subject) {
  ChangeFact fact;
  fact.set_issue(issue);
  fact.set_order(Stamp());
  fact.mutable_change()->set_kind(kind);
  fact.mutable_change()->set_time_unix_nanos(time);
  fact.mutable_change()->set_release(release);
  fact.mutable_change()->set_subject(subject);
  return fact;
}

// Nothing where that depends on when the releases were first seen.
std::optional<bool> IsOlderByName(const StandingFact& standing, const std::string& release) {
  if (standing.resolved_in().empty() || release.empty()) return false;
  const auto order = CompareReleases(release, standing.resolved_in());
  return order ? std::optional(std::is_lt(*order)) : std::nullopt;
}

bool IsOlderThanFix(const Book& book, const StandingFact& standing, const std::string& release,
                    const Totals& totals) {
  if (const std::optional<bool> is_older = IsOlderByName(standing, release)) return *is_older;
  TimeRange theirs = TimeRange::None(), of_fix = TimeRange::None();
  for (const auto& [key, total] : totals) {
    const PatternFact* pattern = book.Find<PatternFact>(key);
    if (pattern != nullptr && pattern->release() == release) theirs.Add(total.seen);
    if (pattern != nullptr && pattern->release() == standing.resolved_in()) of_fix.Add(total.seen);
  }
  return theirs.first < (of_fix.empty() ? standing.resolved_unix_nanos() : of_fix.first);
}

void AddOnce(std::vector<IssueName>& names, IssueName name) {
  if (std::ranges::find(names, name) == names.end()) names.push_back(std::move(name));
}

absl::StatusOr<std::vector<IssueName>> AllHeadsOf(const View& view,
                                                  const std::vector<IdMatch>& matches) {
  std::vector<IssueName> all;
  for (const IdMatch& match : matches) {
    TREEFALL_ASSIGN(const std::vector<uint64_t> heads, HeadsOf(view, match));
    for (const uint64_t head : heads) AddOnce(all, {match.project, head});
  }
  return all;
}

// The merged issues that `match` asks to take out. One that has no report only leads to its heir.
absl::StatusOr<std::vector<uint64_t>> ToTakeOut(const View& view, const IdMatch& match) {
  const Book book(view.catalog(), match.project);
  TREEFALL_ASSIGN(const std::vector<uint64_t> heads, HeadsOf(view, match));
  const auto has_reports = [&](uint64_t issue) { return !book.PatternsOf({{issue}}).empty(); };
  if (match.kind == IdMatch::Kind::kIssue) {
    const uint64_t issue = IssueIdOf(match.id);
    if (heads.front() != issue && has_reports(issue)) return std::vector{issue};
  }
  std::vector<uint64_t> all;
  for (const uint64_t head : heads) {
    for (const uint64_t member : book.MembersOf(head)) {
      if (member != head && book.StandingOf(member).merged_into() == head && has_reports(member)) {
        all.push_back(member);
      }
    }
  }
  if (all.empty()) return NotMerged(match);
  return all;
}

}  // namespace

void Triage::Log(uint64_t issue, Change::Kind kind, const std::string& release,
                 const std::string& subject) {
  draft_.Put(book_.key(), Random(), ChangeOf(issue, kind, now_, release, subject));
}

void Triage::Link(uint64_t issue, std::optional<uint64_t> merged_into) {
  StandingFact standing = book_.StandingOf(issue);
  standing.clear_merged_into();
  if (merged_into) standing.set_merged_into(*merged_into);
  draft_.Put(book_.key(), issue, standing);
}

void Triage::SetStatus(uint64_t head, v1::Issue::Status status, const std::string& in_release) {
  StandingFact standing = book_.StandingOf(head);
  // Resolving again moves the time from which reports count.
  const bool resolves = status == v1::Issue::STATUS_RESOLVED;
  if (standing.status() == status && !resolves) return;
  standing.set_status(status);
  standing.set_resolved_unix_nanos(resolves ? now_ : 0);
  standing.set_resolved_in(in_release);
  standing.set_resolved_order(Stamp());
  draft_.Put(book_.key(), head, standing);
  Log(head, ChangeTo(status), in_release, "");
}

void Triage::MergeInto(uint64_t issue, uint64_t head) {
  Link(issue, head);
  Log(head, Change::KIND_MERGED, "", IssueIdText(issue));
  Log(issue, Change::KIND_MERGED, "", IssueIdText(head));
}

void Triage::TakeOut(uint64_t issue) {
  const uint64_t head = book_.HeadOf(issue);
  if (book_.StandingOf(head).has_merged_into()) Link(head, std::nullopt);  // It was in a circle.
  Link(issue, std::nullopt);
  Log(head, Change::KIND_UNMERGED, "", IssueIdText(issue));
  Log(issue, Change::KIND_UNMERGED, "", IssueIdText(head));
}

void Triage::JudgeAgain(uint64_t head, const Totals& of_project) {
  StandingFact standing = book_.StandingOf(head);
  const bool was_regressed = standing.status() == v1::Issue::STATUS_REGRESSED;
  if (!was_regressed && standing.status() != v1::Issue::STATUS_RESOLVED) return;
  std::set<std::string> releases;
  for (const Pattern& pattern : book_.PatternsOf(book_.MembersOf(head))) {
    const auto total = of_project.find(pattern.key);
    if (total != of_project.end() && total->second.seen.last > standing.resolved_unix_nanos()) {
      releases.insert(pattern.fact->release());
    }
  }
  std::erase_if(releases, [&](const std::string& release) {
    return IsOlderThanFix(book_, standing, release, of_project);
  });
  if (releases.empty() != was_regressed) return;
  standing.set_status(was_regressed ? v1::Issue::STATUS_RESOLVED : v1::Issue::STATUS_REGRESSED);
  draft_.Put(book_.key(), head, standing);
  Log(head, was_regressed ? Change::KIND_RESOLVED : Change::KIND_REGRESSED,
      was_regressed ? standing.resolved_in() : *releases.begin(), "");
}

void Triage::Inherit(uint64_t from, uint64_t to) {
  draft_.Put(book_.key(), to, book_.StandingOf(from));
  for (const ChangeFact* change : book_.HistoryOf(from)) {
    ChangeFact copy = *change;
    copy.set_issue(to);
    draft_.Put(book_.key(), KeyOf(to, copy.order()), copy);
  }
  Log(to, Change::KIND_REMAPPED, "", IssueIdText(from));
}

void Triage::Retire(uint64_t from, uint64_t to) {
  const uint64_t head = book_.HeadOf(from), heirs_head = book_.HeadOf(to);
  if (heirs_head == head && head != from) return;
  const std::vector<uint64_t> members = book_.MembersOf(head);
  // If the heir had been merged into it, it now leads all that were.
  if (heirs_head == from) Link(to, std::nullopt);
  for (const uint64_t member : members) {
    const StandingFact standing = book_.StandingOf(member);
    if (member == from || (standing.has_merged_into() && standing.merged_into() == from))
      Link(member, to);
  }
}

void Newsroom::Publish(const Book& book, uint64_t key, uint64_t issue, bool is_regression) {
  NewsFact news;
  news.set_issue(issue);
  news.set_order(Stamp());
  news.set_is_regression(is_regression);
  draft_.Put(book.key(), key, news, draft_.generation() + 1);
}

absl::Status Newsroom::Note(const Book& book, const Report& report) {
  const PatternFact* pattern = book.Find<PatternFact>(report.pattern);
  if (pattern == nullptr || settled_.contains(report.pattern)) return absl::OkStatus();
  bool is_settled = true;
  for (const PatternFact::Membership& membership : pattern->memberships()) {
    const uint64_t id = membership.issue();
    const IssueFact* issue = book.Find<IssueFact>(id);
    if (issue != nullptr && !issue->is_silent() && book.Find<NewsFact>(id) == nullptr) {
      Publish(book, id, id, false);
    }
    TREEFALL_ASSIGN(const bool is_resolved,
                    RegressIfDue(book, book.HeadOf(id), pattern->release(), report));
    is_settled = is_settled && !is_resolved;
  }
  if (is_settled) settled_.insert(report.pattern);
  return absl::OkStatus();
}

absl::StatusOr<bool> Newsroom::RegressIfDue(const Book& book, uint64_t head,
                                            const std::string& release, const Report& report) {
  const auto& known = draft_.Get<StandingFact>(book.key(), head);
  if (known.status() != v1::Issue::STATUS_RESOLVED) return false;
  if (report.time <= known.resolved_unix_nanos() || report.arrival < known.resolved_order())
    return true;
  if (!IsOlderByName(known, release) && !totals_.contains(book.key())) {
    TREEFALL_ASSIGN(totals_[book.key()], TotalsOf(view_, absl::StrCat("project = ", book.key())));
  }
  const auto totals = totals_.find(book.key());
  if (totals != totals_.end() ? IsOlderThanFix(book, known, release, totals->second)
                              : *IsOlderByName(known, release)) {
    return false;
  }
  // With the least rank that holds, so that whatever a person does meanwhile wins.
  const uint64_t rank = draft_.RankOf<StandingFact>(book.key(), head) + 1;
  StandingFact standing = known;
  standing.set_status(v1::Issue::STATUS_REGRESSED);
  draft_.Put(book.key(), head, standing, rank);
  draft_.Put(book.key(), KeyOf(head, rank),
             ChangeOf(head, Change::KIND_REGRESSED, report.received, release,
                      absl::BytesToHexString(std::string(report.id))));
  Publish(book, KeyOf(head, rank), head, true);
  return false;
}

absl::StatusOr<std::vector<IssueName>> SetStatus(Draft& draft, const View& view,
                                                 const std::vector<IdMatch>& matches,
                                                 v1::Issue::Status status,
                                                 const std::string& in_release, int64_t now) {
  TREEFALL_ASSIGN(std::vector<IssueName> heads, AllHeadsOf(view, matches));
  for (const auto& [project, head] : heads) {
    const Book book(draft, project);
    Triage(draft, book, now).SetStatus(head, status, in_release);
  }
  return heads;
}

absl::StatusOr<std::vector<IssueName>> Merge(Draft& draft, const View& view,
                                             const std::vector<IdMatch>& matches, int64_t now) {
  TREEFALL_TRY(CheckOneProject(matches));
  TREEFALL_ASSIGN(std::vector<IssueName> heads, AllHeadsOf(view, matches));
  if (heads.size() < 2) return OneIssueAlready();
  const Book book(draft, heads.front().first);
  for (const auto& [project, other] : std::span(heads).subspan(1)) {
    Triage(draft, book, now).MergeInto(other, heads.front().second);
  }
  heads.resize(1);
  return heads;
}

absl::StatusOr<std::vector<IssueName>> Unmerge(Draft& draft, const View& view,
                                               const std::vector<IdMatch>& matches, int64_t now) {
  std::vector<IssueName> changed;
  for (const IdMatch& match : matches) {
    TREEFALL_ASSIGN(const std::vector<uint64_t> some, ToTakeOut(view, match));
    for (const uint64_t issue : some) AddOnce(changed, {match.project, issue});
  }
  for (const auto& [project, issue] : std::vector(changed)) {
    const Book book(draft, project);
    AddOnce(changed, {project, book.HeadOf(issue)});
    Triage(draft, book, now).TakeOut(issue);
  }
  absl::flat_hash_map<std::string, Totals> totals;
  for (const auto& [project, head] : changed) {
    const Book book(draft, project);
    if (!totals.contains(project)) {
      TREEFALL_ASSIGN(totals[project], TotalsOf(view, absl::StrCat("project = ", book.key())));
    }
    Triage(draft, book, now).JudgeAgain(head, totals[project]);
  }
  return changed;
}

}  // namespace treefall::clickhouse
