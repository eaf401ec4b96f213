#include "storage/sqlite/write/triage.h"

#include <algorithm>
#include <chrono>
#include <set>

#include "absl/container/flat_hash_set.h"
#include "absl/strings/escaping.h"
#include "common/status_macros.h"
#include "storage/model/release_order.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/read/overviews.h"

namespace treefall::sqlite {
namespace {

using Change = v1::IssueChange;

struct IssueRow {
  int64_t number = 0;
  int64_t project = 0;
  std::string id;           // In hex.
  int64_t merged_into = 0;  // 0 for a head.
  int64_t head = 0;
  int64_t status = 0;
  int64_t resolved = 0;
  std::string resolved_in;
};

absl::StatusOr<IssueRow> ReadRow(Connection& connection, int64_t number) {
  IssueRow issue;
  TREEFALL_TRY(connection.ForEach(
      "SELECT project, id, merged_into, head, status, resolved, resolved_in FROM issues"
      " WHERE number = ?",
      {number}, [&](const Row& row) {
        issue = {number,         row.Integer(0), absl::BytesToHexString(row.String(1)),
                 row.Integer(2), row.Integer(3), row.Integer(4),
                 row.Integer(5), row.String(6)};
        return absl::OkStatus();
      }));
  return issue;
}

absl::Status Log(Connection& connection, int64_t issue, int64_t time, Change::Kind kind,
                 std::string_view release, std::string_view subject) {
  return connection.Run(
      "INSERT INTO changes (issue, time, kind, release, subject) VALUES (?, ?, ?, ?, ?)",
      {issue, time, int64_t{kind}, release, subject});
}

void DropRepeats(std::vector<int64_t>& numbers) {
  absl::flat_hash_set<int64_t> seen;
  std::erase_if(numbers, [&](int64_t number) { return !seen.insert(number).second; });
}

absl::StatusOr<std::vector<int64_t>> AllHeadsOf(Connection& connection,
                                                const std::vector<IdMatch>& matches) {
  std::vector<int64_t> all;
  for (const IdMatch& match : matches) {
    TREEFALL_ASSIGN(const std::vector<int64_t> heads, HeadsOf(connection, match));
    all.insert(all.end(), heads.begin(), heads.end());
  }
  DropRepeats(all);
  return all;
}

// Of an issue and all that were merged into it.
absl::Status SetHead(Connection& connection, const IssueRow& issue, int64_t head) {
  return connection.Run(
      "WITH RECURSIVE below (number) AS (SELECT ?1 UNION"
      "  SELECT i.number FROM issues i JOIN below b ON i.merged_into = b.number WHERE head = ?2)"
      " UPDATE issues SET head = ?3 WHERE number IN below",
      {issue.number, issue.head, head});
}

// Makes a merged issue a head again.
absl::Status TakeOut(Connection& connection, const IssueRow& issue, int64_t now) {
  TREEFALL_TRY(
      connection.Run("UPDATE issues SET merged_into = NULL WHERE number = ?", {issue.number}));
  TREEFALL_TRY(SetHead(connection, issue, issue.number));
  TREEFALL_ASSIGN(const IssueRow head, ReadRow(connection, issue.head));
  TREEFALL_TRY(Log(connection, head.number, now, Change::KIND_UNMERGED, "", issue.id));
  return Log(connection, issue.number, now, Change::KIND_UNMERGED, "", head.id);
}

// The merged issues that `match` asks to take out. One that has no report only leads to its heir.
absl::StatusOr<std::vector<int64_t>> ToTakeOut(Connection& connection, const IdMatch& match) {
  if (match.kind == IdMatch::Kind::kIssue) {
    TREEFALL_ASSIGN(const int64_t number, RowOf(connection, match));
    TREEFALL_ASSIGN(
        std::vector<int64_t> itself,
        connection.Integers("SELECT number FROM issues WHERE number = ? AND head != number"
                            " AND EXISTS (SELECT 1 FROM memberships WHERE issue = number)",
                            {number}));
    if (!itself.empty()) return itself;
  }
  TREEFALL_ASSIGN(const std::vector<int64_t> heads, HeadsOf(connection, match));
  std::vector<int64_t> all;
  for (const int64_t head : heads) {
    TREEFALL_ASSIGN(
        const std::vector<int64_t> merged,
        connection.Integers("SELECT number FROM issues WHERE head = ?1 AND merged_into = ?1"
                            " AND EXISTS (SELECT 1 FROM memberships WHERE issue = number)",
                            {head}));
    all.insert(all.end(), merged.begin(), merged.end());
  }
  if (!all.empty()) return all;
  return NotMerged(match);
}

absl::StatusOr<bool> IsOlderThanFix(Connection& connection, const IssueRow& issue,
                                    const std::string& release) {
  if (issue.resolved_in.empty() || release.empty()) return false;
  if (const auto order = CompareReleases(release, issue.resolved_in)) return std::is_lt(*order);
  const auto first_seen = [&](const std::string& name) {
    return connection.Integer(
        "SELECT min(first_seen) FROM patterns WHERE project = ? AND release = ?",
        {issue.project, name});
  };
  TREEFALL_ASSIGN(const std::optional<int64_t> theirs, first_seen(release));
  TREEFALL_ASSIGN(const std::optional<int64_t> of_fix, first_seen(issue.resolved_in));
  return theirs < of_fix.value_or(issue.resolved);
}

// Makes a resolved or regressed issue the one of the two that its own reports say.
absl::Status JudgeAgain(Connection& connection, int64_t head, int64_t now) {
  TREEFALL_ASSIGN(const IssueRow issue, ReadRow(connection, head));
  const bool was_regressed = issue.status == v1::Issue::STATUS_REGRESSED;
  if (!was_regressed && issue.status != v1::Issue::STATUS_RESOLVED) return absl::OkStatus();
  std::optional<std::string> regressed_in;
  TREEFALL_TRY(connection.While(
      "SELECT DISTINCT release FROM patterns WHERE last_seen > ? AND number IN"
      " (SELECT pattern FROM issues i JOIN memberships ON issue = i.number WHERE head = ?)",
      {issue.resolved, head}, [&](const Row& row) -> absl::StatusOr<bool> {
        TREEFALL_ASSIGN(const bool is_older, IsOlderThanFix(connection, issue, row.String(0)));
        if (!is_older) regressed_in = row.String(0);
        return is_older;
      }));
  if (regressed_in.has_value() == was_regressed) return absl::OkStatus();
  const auto status = regressed_in ? v1::Issue::STATUS_REGRESSED : v1::Issue::STATUS_RESOLVED;
  TREEFALL_TRY(
      connection.Run("UPDATE issues SET status = ? WHERE number = ?", {int64_t{status}, head}));
  return Log(connection, head, now, regressed_in ? Change::KIND_REGRESSED : Change::KIND_RESOLVED,
             regressed_in.value_or(issue.resolved_in), "");
}

}  // namespace

absl::StatusOr<std::vector<int64_t>> SetStatus(Connection& connection,
                                               const std::vector<IdMatch>& matches,
                                               v1::Issue::Status status,
                                               const std::string& in_release, int64_t now) {
  const bool resolves = status == v1::Issue::STATUS_RESOLVED;
  const Change::Kind kind = ChangeTo(status);
  TREEFALL_ASSIGN(std::vector<int64_t> heads, AllHeadsOf(connection, matches));
  for (const int64_t head : heads) {
    // Resolving again moves the time from which reports count.
    TREEFALL_TRY(
        connection.Run("UPDATE issues SET status = ?2, resolved = ?3, resolved_in = ?4"
                       " WHERE number = ?1 AND (status != ?2 OR ?3 != 0)",
                       {head, int64_t{status}, resolves ? now : 0, in_release}));
    if (connection.Changed()) TREEFALL_TRY(Log(connection, head, now, kind, in_release, ""));
  }
  return heads;
}

absl::StatusOr<std::vector<int64_t>> Merge(Connection& connection,
                                           const std::vector<IdMatch>& matches, int64_t now) {
  TREEFALL_TRY(CheckOneProject(matches));
  TREEFALL_ASSIGN(const std::vector<int64_t> heads, AllHeadsOf(connection, matches));
  if (heads.size() < 2) return OneIssueAlready();
  TREEFALL_ASSIGN(const IssueRow first, ReadRow(connection, heads.front()));
  for (const int64_t number : std::span(heads).subspan(1)) {
    TREEFALL_ASSIGN(const IssueRow other, ReadRow(connection, number));
    TREEFALL_TRY(connection.Run(
        "UPDATE issues SET head = ?2, merged_into = iif(number = ?1, ?2, merged_into)"
        " WHERE head = ?1",
        {number, first.number}));
    TREEFALL_TRY(Log(connection, first.number, now, Change::KIND_MERGED, "", other.id));
    TREEFALL_TRY(Log(connection, number, now, Change::KIND_MERGED, "", first.id));
  }
  TREEFALL_TRY(Recount(connection, first.number));
  return std::vector{first.number};
}

absl::StatusOr<std::vector<int64_t>> Unmerge(Connection& connection,
                                             const std::vector<IdMatch>& matches, int64_t now) {
  std::vector<int64_t> changed;
  for (const IdMatch& match : matches) {
    TREEFALL_ASSIGN(const std::vector<int64_t> some, ToTakeOut(connection, match));
    changed.insert(changed.end(), some.begin(), some.end());
  }
  DropRepeats(changed);
  for (size_t i = 0, leaving = changed.size(); i < leaving; ++i) {
    TREEFALL_ASSIGN(const IssueRow issue, ReadRow(connection, changed[i]));
    TREEFALL_TRY(TakeOut(connection, issue, now));
    changed.push_back(issue.head);
  }
  DropRepeats(changed);
  for (const int64_t head : changed) {
    TREEFALL_TRY(Recount(connection, head));
    TREEFALL_TRY(JudgeAgain(connection, head, now));
  }
  return changed;
}

absl::StatusOr<bool> JoinKin(Connection& connection, int64_t project, int64_t number,
                             const IssueRecord& issue) {
  TREEFALL_ASSIGN(
      const std::vector<int64_t> heads,
      connection.Integers(
          "SELECT head FROM kin JOIN issues ON number = issue WHERE kin.project = ?1 AND hash = ?2"
          " GROUP BY head HAVING NOT max(sight = ?3 OR (?4 != 0 AND detail NOT IN (0, ?4))) LIMIT "
          "2",
          {project, Signed(issue.kin.hash), issue.kin.sight, Signed(issue.kin.detail)}));
  if (heads.size() != 1) return false;
  TREEFALL_ASSIGN(const IssueRow own, ReadRow(connection, number));
  TREEFALL_ASSIGN(const IssueRow head, ReadRow(connection, heads[0]));
  TREEFALL_TRY(connection.Run("UPDATE issues SET head = ?2, merged_into = ?2 WHERE number = ?1",
                              {number, head.number}));
  const int64_t now =
      std::chrono::nanoseconds(std::chrono::system_clock::now().time_since_epoch()).count();
  TREEFALL_TRY(Log(connection, head.number, now, Change::KIND_MERGED, "", own.id));
  TREEFALL_TRY(Log(connection, number, now, Change::KIND_MERGED, "", head.id));
  return true;
}

absl::Status Inherit(Connection& connection, int64_t from, int64_t to, int64_t now) {
  TREEFALL_ASSIGN(const IssueRow old, ReadRow(connection, from));
  TREEFALL_TRY(connection.Run(
      "UPDATE issues SET status = ?, resolved = ?, resolved_in = ?, merged_into = ?, head = ?"
      " WHERE number = ?",
      {old.status, old.resolved, old.resolved_in,
       old.merged_into != 0 ? Value(old.merged_into) : Value(), old.head != from ? old.head : to,
       to}));
  TREEFALL_TRY(connection.Run(
      "INSERT INTO changes (issue, time, kind, release, subject)"
      " SELECT ?2, time, kind, release, subject FROM changes WHERE issue = ?1 ORDER BY number",
      {from, to}));
  return Log(connection, to, now, Change::KIND_REMAPPED, "", old.id);
}

absl::Status RetireIfEmpty(Connection& connection, int64_t from, int64_t to) {
  TREEFALL_ASSIGN(const std::optional<int64_t> remains,
                  connection.Integer("SELECT 1 FROM memberships JOIN patterns ON number = pattern"
                                     " WHERE issue = ? AND reports > removed LIMIT 1",
                                     {from}));
  if (remains) return absl::OkStatus();
  // What is left are counts of removed reports, which nothing can mend.
  TREEFALL_TRY(connection.Run("UPDATE memberships SET issue = ? WHERE issue = ?", {to, from}));
  TREEFALL_ASSIGN(const IssueRow old, ReadRow(connection, from));
  TREEFALL_ASSIGN(const IssueRow heir, ReadRow(connection, to));
  if (heir.head == from) {
    // The heir had been merged into it, and now leads all that were.
    return connection.Run(
        "UPDATE issues SET head = ?2, merged_into = CASE WHEN number = ?2 THEN NULL"
        "  WHEN ?1 IN (number, merged_into) THEN ?2 ELSE merged_into END WHERE head = ?1",
        {from, to});
  }
  if (heir.head == old.head) return absl::OkStatus();
  TREEFALL_TRY(SetHead(connection, old, heir.head));
  return connection.Run(
      "UPDATE issues SET merged_into = ?2 WHERE head = ?3 AND ?1 IN (number, merged_into)",
      {from, to, heir.head});
}

absl::Status Recount(Connection& connection, int64_t head) {
  return connection.Run(
      "UPDATE issues SET (reports, first_seen, last_seen) = ("
      "  SELECT coalesce(sum(reports), 0), coalesce(min(first_seen), 0),"
      "         coalesce(max(last_seen), 0)"
      "  FROM patterns WHERE number IN ("
      "   SELECT pattern FROM issues i JOIN memberships ON issue = i.number WHERE head = ?1))"
      " WHERE number = ?1",
      {head});
}

absl::Status RegressIfDue(Connection& connection, int64_t head, std::span<const Arrival> stored) {
  TREEFALL_ASSIGN(const IssueRow issue, ReadRow(connection, head));
  std::set<std::string_view> judged;
  for (const Arrival& arrival : stored) {
    const ReportRecord& report = *arrival.report;
    if (report.time_unix_nanos <= issue.resolved || !judged.insert(report.pattern->release).second)
      continue;
    TREEFALL_ASSIGN(const bool is_older,
                    IsOlderThanFix(connection, issue, report.pattern->release));
    if (is_older) continue;
    TREEFALL_TRY(connection.Run("UPDATE issues SET status = ? WHERE number = ?",
                                {int64_t{v1::Issue::STATUS_REGRESSED}, head}));
    TREEFALL_TRY(AddNews(connection, head, News::Kind::kRegressed));
    return Log(connection, head, report.received_unix_nanos, Change::KIND_REGRESSED,
               report.pattern->release, absl::BytesToHexString(report.id));
  }
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
