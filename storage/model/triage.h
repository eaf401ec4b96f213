// The rules of triage (docs/reference/issues.md): statuses and merges. A store loads the issues
// concerned into an IssueGraph, applies a rule, and writes back what changed. It never looks inside
// a state or a history entry.
#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "storage/model/filter.h"
#include "storage/model/records.h"
#include "storage/model/regression.h"

namespace treefall {

v1::Issue::Status StatusOf(const TriageState& state);

// Whether the state holds a decision about the issue itself, which retention should keep.
bool IsTriaged(const TriageState& state);

// Copies the fields of `state` that users see into `issue`.
void ShowTriage(const TriageState& state, v1::Issue& issue);

// Follows `merged_into` from `issue` to its merge root. `find` returns null for an unknown issue.
// Two daemons can each merge one issue into the other; the root of such a cycle is its lowest id.
uint64_t FindMergeRoot(uint64_t issue, absl::FunctionRef<const TriageState*(uint64_t)> find);

// A key that took an issue over is stored as an issue that is merged into that one, but users never
// see it. Returns the issue that they see, which is the key's owner. Any other issue owns itself.
uint64_t FindOwner(uint64_t issue, absl::FunctionRef<const TriageState*(uint64_t)> find);

// Whether a merge root shows this entry of a merged issue's history among its own.
bool IsShownByMergeRoot(const v1::IssueChange& entry);

v1::IssueChange MakeHistoryEntry(v1::IssueChange::Kind kind, std::string_view release,
                                 std::string subject = "");

// Returns the merge root that a new issue joins automatically, if any. `others` has the merge root
// and secondary key of every issue with the same secondary hash.
std::optional<uint64_t> ChooseAutomaticMerge(
    const SecondaryKey& key, std::span<const std::pair<uint64_t, SecondaryKey>> others);

// Some issues of one project, and the changes made to them at one moment. With each issue, a store
// must load all that share its merge root.
struct IssueGraph {
  struct Issue {
    TriageState state;
    uint64_t created = 0;  // Rises with each new issue.
    // When each release last had a report in this issue, not counting merged issues. It is loaded
    // only for TriageRule::reads_releases.
    ReleaseTimes last_seen;
    // Whether it has any pattern, and any with stored reports. Loaded only for regrouping.h.
    bool has_patterns = false;
    bool has_reports = false;
  };
  // The issue that reports left, and the issue that they joined.
  using Move = std::pair<uint64_t, uint64_t>;

  uint64_t RootOf(uint64_t issue) const;
  uint64_t OwnerOf(uint64_t issue) const;
  // Returns `owner` and the keys that it owns.
  std::vector<uint64_t> KeysOf(uint64_t owner) const;
  // Returns `root` and all the issues that were merged into it, oldest first.
  std::vector<uint64_t> MembersOf(uint64_t root) const;

  // Returns the issue's state, and notes that the store must write it.
  TriageState& Change(uint64_t issue);
  // Adds an entry to the issue's history, dated now.
  void Log(uint64_t issue, v1::IssueChange entry);

  void MergeInto(uint64_t issue, uint64_t root);
  void Unmerge(uint64_t issue);

  // The store loads these fields.
  int64_t now_unix_nanos = 0;
  uint64_t next_arrival = 0;  // May be 0 in a store that applies each report only once.
  std::map<uint64_t, Issue> issues;
  ReleaseTimes first_seen;  // In the whole project. See TriageRule::reads_releases.

  // After the rule, the store writes these fields, in this order.
  std::set<uint64_t> changed;
  std::vector<Move> copied_histories;
  std::vector<std::pair<uint64_t, v1::IssueChange>> new_history;
};

// An id that a user gave. `issues` has the issue that it names, or the issues of the report that it
// names.
struct TriageTarget {
  IdMatch match;
  IssueGraph* graph;  // Targets in one project share it.
  std::vector<uint64_t> issues;
};

// A project's name and the id of one of its issues.
using IssueRef = std::pair<std::string, uint64_t>;

// A change that a user asks for, as a pure function for TriageStore::UpdateIssues.
struct TriageRule {
  // Changes the targets' graphs, and returns the merge roots for the response. If it fails, the
  // store writes nothing.
  std::function<absl::StatusOr<std::vector<IssueRef>>(std::span<const TriageTarget>)> apply;
  // Whether the store must load `last_seen` and `first_seen`, which cost a pass over the patterns.
  bool reads_releases = false;
};

// Calls `edit` once with each target's merge root and its state. `edit` returns the entry for the
// issue's history, or nothing to leave the issue as it was.
TriageRule EditIssues(
    std::function<std::optional<v1::IssueChange>(uint64_t root, TriageState&, const IssueGraph&)>
        edit);

// These rules implement the calls SetStatus, Merge and Unmerge, which admin.proto describes.
TriageRule SetIssueStatus(v1::Issue::Status status, std::string in_release = "");
TriageRule MergeIssues();
TriageRule UnmergeIssues();

}  // namespace treefall
