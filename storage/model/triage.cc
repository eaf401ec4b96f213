#include "storage/model/triage.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

using Entry = v1::IssueChange;
using Targets = std::span<const TriageTarget>;

// Adds an entry to the histories of both issues. Each entry names the other issue.
void LogInBoth(IssueGraph& graph, Entry::Kind kind, uint64_t root, uint64_t member) {
  graph.Log(root, MakeHistoryEntry(kind, "", IssueIdText(member)));
  graph.Log(member, MakeHistoryEntry(kind, "", IssueIdText(root)));
}

// Decides again between resolved and regressed, after the root's members have changed.
void RecheckRegression(IssueGraph& graph, uint64_t root) {
  const TriageState& state = graph.issues.at(root).state;
  const bool was_regressed = StatusOf(state) == v1::Issue::STATUS_REGRESSED;
  if (!was_regressed && StatusOf(state) != v1::Issue::STATUS_RESOLVED) return;
  std::set<std::string> regressed_in;
  for (const uint64_t member : graph.MembersOf(root)) {
    for (const auto& [each, last_seen] : graph.issues.at(member).last_seen) {
      if (last_seen > state.resolved_unix_nanos() &&
          !IsOlderThanFix(state, each.service, each.release, graph.first_seen)) {
        regressed_in.insert(each.release);
      }
    }
  }
  if (regressed_in.empty() != was_regressed) return;
  graph.Change(root).set_status(was_regressed ? v1::Issue::STATUS_RESOLVED
                                              : v1::Issue::STATUS_REGRESSED);
  graph.Log(root, was_regressed ? MakeHistoryEntry(Entry::KIND_RESOLVED, state.resolved_in())
                                : MakeHistoryEntry(Entry::KIND_REGRESSED, *regressed_in.begin()));
}

const TriageState* StateIn(const IssueGraph& graph, uint64_t issue) {
  const auto found = graph.issues.find(issue);
  return found != graph.issues.end() ? &found->second.state : nullptr;
}

std::set<std::string> ServicesOf(const IssueGraph& graph, uint64_t root) {
  std::set<std::string> services;
  for (const uint64_t member : graph.MembersOf(root)) {
    for (const auto& [each, time] : graph.issues.at(member).last_seen)
      services.insert(each.service);
  }
  return services;
}

// Distinct issues, in the order in which they were added.
struct IssueList {
  void Add(const TriageTarget& target, uint64_t issue) {
    if (seen.emplace(target.graph, issue).second) items.emplace_back(&target, issue);
  }

  std::vector<IssueRef> Refs() const {
    std::vector<IssueRef> refs;
    refs.reserve(items.size());
    for (const auto& [target, issue] : items) refs.emplace_back(target->match.project, issue);
    return refs;
  }

  std::vector<std::pair<const TriageTarget*, uint64_t>> items;
  std::set<std::pair<const IssueGraph*, uint64_t>> seen;
};

IssueList RootsOf(Targets targets) {
  IssueList roots;
  for (const TriageTarget& target : targets) {
    for (const uint64_t issue : target.issues) roots.Add(target, target.graph->RootOf(issue));
  }
  return roots;
}

absl::StatusOr<std::vector<IssueRef>> ApplyMerge(Targets targets) {
  for (const TriageTarget& target : targets) {
    const IdMatch &first = targets.front().match, &match = target.match;
    if (match.project == first.project) continue;
    return absl::InvalidArgumentError(
        absl::StrCat("issues of two projects cannot be merged: ", first.id, " is in ",
                     first.project, " and ", match.id, " in ", match.project));
  }
  const std::vector<IssueRef> roots = RootsOf(targets).Refs();
  if (roots.size() < 2) {
    return absl::InvalidArgumentError("these are one issue already; name two or more to merge");
  }
  for (const auto& [project, other] : std::span(roots).subspan(1)) {
    targets.front().graph->MergeInto(other, roots.front().second);
  }
  return std::vector{roots.front()};
}

// Returns the issues to unmerge: the target itself if it is merged, or else its roots' direct
// members. An issue with no reports stays merged, because its id only redirects to its successor.
absl::StatusOr<std::vector<uint64_t>> MembersToUnmerge(const TriageTarget& target) {
  const IssueGraph& graph = *target.graph;
  const auto can_leave = [&](uint64_t issue) {
    return graph.RootOf(issue) != issue &&
           std::ranges::any_of(graph.KeysOf(issue), [&](uint64_t key) {
             return !graph.issues.at(key).last_seen.empty();
           });
  };
  if (const uint64_t owner = graph.OwnerOf(target.issues.front());
      target.match.kind == IdMatch::Kind::kIssue && can_leave(owner))
    return std::vector{owner};
  std::vector<uint64_t> members;
  for (const auto& [project, root] : RootsOf({&target, 1}).Refs()) {
    for (const uint64_t member : graph.MembersOf(root)) {
      if (graph.issues.at(member).state.merged_into() == root && can_leave(member))
        members.push_back(member);
    }
  }
  if (!members.empty()) return members;
  return absl::InvalidArgumentError(
      absl::StrCat(target.match.id,
                   " is not part of a merge; `treefall issue ID` lists what was merged into one"));
}

absl::StatusOr<std::vector<IssueRef>> ApplyUnmerge(Targets targets) {
  IssueList leaving;
  for (const TriageTarget& target : targets) {
    TREEFALL_ASSIGN(const std::vector<uint64_t> members, MembersToUnmerge(target));
    for (const uint64_t member : members) leaving.Add(target, member);
  }
  IssueList affected = leaving;
  for (const auto& [target, issue] : leaving.items) {
    IssueGraph& graph = *target->graph;
    const uint64_t root = graph.RootOf(issue);
    affected.Add(*target, root);
    // A root is merged into another issue only in a cycle.
    if (graph.issues.at(root).state.has_merged_into()) graph.Unmerge(root);
    graph.Unmerge(issue);
    LogInBoth(graph, Entry::KIND_UNMERGED, root, issue);
  }
  for (const auto& [target, root] : affected.items) RecheckRegression(*target->graph, root);
  return affected.Refs();
}

}  // namespace

v1::Issue::Status StatusOf(const TriageState& state) {
  return state.status() == v1::Issue::STATUS_UNSPECIFIED ? v1::Issue::STATUS_OPEN : state.status();
}

bool IsTriaged(const TriageState& state) {
  return StatusOf(state) != v1::Issue::STATUS_OPEN || state.resolved_unix_nanos() != 0;
}

void ShowTriage(const TriageState& state, v1::Issue& issue) {
  issue.set_status(StatusOf(state));
  if (issue.status() == v1::Issue::STATUS_RESOLVED)
    issue.set_resolved_in_release(state.resolved_in());
  if (state.has_split_from()) issue.set_split_from(IssueIdText(state.split_from()));
}

uint64_t FindMergeRoot(uint64_t issue, absl::FunctionRef<const TriageState*(uint64_t)> find) {
  std::vector<uint64_t> path;
  for (const TriageState* state = find(issue); state != nullptr && state->has_merged_into();) {
    const uint64_t parent = state->merged_into();
    if (state = find(parent); state == nullptr) break;
    if (const auto cycle = std::ranges::find(path, issue); cycle != path.end()) {
      return *std::min_element(cycle, path.end());
    }
    path.push_back(std::exchange(issue, parent));
  }
  return issue;
}

uint64_t FindOwner(uint64_t issue, absl::FunctionRef<const TriageState*(uint64_t)> find) {
  return FindMergeRoot(issue, [&](uint64_t id) {
    const TriageState* state = find(id);
    return state == nullptr || state->has_took_over_unix_nanos() ? state
                                                                 : &TriageState::default_instance();
  });
}

// The parts of a split are found from these entries, also after the issue was merged into one.
bool IsShownByMergeRoot(const Entry& entry) { return entry.kind() == Entry::KIND_SPLIT; }

Entry MakeHistoryEntry(Entry::Kind kind, std::string_view release, std::string subject) {
  Entry entry;
  entry.set_kind(kind);
  entry.set_release(std::string(release));
  entry.set_subject(std::move(subject));
  return entry;
}

// A root is ruled out if a member came from the same source, or differs in a detail that both know.
std::optional<uint64_t> ChooseAutomaticMerge(
    const SecondaryKey& key, std::span<const std::pair<uint64_t, SecondaryKey>> others) {
  std::map<uint64_t, bool> is_ruled_out;
  for (const auto& [root, other] : others) {
    const bool differs = key.detail != 0 && other.detail != 0 && other.detail != key.detail;
    is_ruled_out[root] |= other.source_level == key.source_level || differs;
  }
  std::erase_if(is_ruled_out, [](const auto& root) { return root.second; });
  if (key.hash == 0 || is_ruled_out.size() != 1) return std::nullopt;
  return is_ruled_out.begin()->first;
}

uint64_t IssueGraph::RootOf(uint64_t issue) const {
  return FindMergeRoot(issue, [&](uint64_t id) { return StateIn(*this, id); });
}

uint64_t IssueGraph::OwnerOf(uint64_t issue) const {
  return FindOwner(issue, [&](uint64_t id) { return StateIn(*this, id); });
}

std::vector<uint64_t> IssueGraph::KeysOf(uint64_t owner) const {
  std::vector<uint64_t> keys;
  for (const auto& [id, issue] : issues) {
    if (OwnerOf(id) == owner) keys.push_back(id);
  }
  return keys;
}

std::vector<uint64_t> IssueGraph::MembersOf(uint64_t root) const {
  std::vector<uint64_t> members;
  for (const auto& [id, issue] : issues) {
    if (RootOf(id) == root) members.push_back(id);
  }
  std::ranges::sort(members, {}, [&](uint64_t id) { return issues.at(id).created; });
  return members;
}

TriageState& IssueGraph::Change(uint64_t issue) {
  changed.insert(issue);
  return issues[issue].state;
}

void IssueGraph::Log(uint64_t issue, Entry entry) {
  entry.set_time_unix_nanos(now_unix_nanos);
  new_history.emplace_back(issue, std::move(entry));
}

void IssueGraph::MergeInto(uint64_t issue, uint64_t root) {
  Change(issue).set_merged_into(root);
  LogInBoth(*this, Entry::KIND_MERGED, root, issue);
}

void IssueGraph::Unmerge(uint64_t issue) {
  TriageState& state = Change(issue);
  state.clear_merged_into();
  state.clear_is_emptied();
}

TriageRule EditIssues(
    std::function<std::optional<Entry>(uint64_t, TriageState&, const IssueGraph&)> edit) {
  return {[edit = std::move(edit)](Targets targets) {
    const IssueList roots = RootsOf(targets);
    for (const auto& [target, root] : roots.items) {
      IssueGraph& graph = *target->graph;
      TriageState state = graph.issues.at(root).state;
      std::optional<Entry> entry = edit(root, state, graph);
      if (!entry) continue;
      graph.Change(root) = std::move(state);
      graph.Log(root, *std::move(entry));
    }
    return roots.Refs();
  }};
}

TriageRule SetIssueStatus(v1::Issue::Status status, std::string in_release) {
  const bool reads_releases = !in_release.empty();
  TriageRule rule = EditIssues(
      [status, release = std::move(in_release)](uint64_t root, TriageState& state,
                                                const IssueGraph& graph) -> std::optional<Entry> {
        // Resolving again moves the time from which reports count.
        const bool resolves = status == v1::Issue::STATUS_RESOLVED;
        if (StatusOf(state) == status && !resolves) return std::nullopt;
        state.set_status(status);
        state.set_resolved_unix_nanos(resolves ? graph.now_unix_nanos : 0);
        state.set_resolved_in(release);
        state.set_resolved_order(graph.next_arrival);
        const auto service = ServiceOfFix(release, ServicesOf(graph, root), graph.first_seen);
        service ? state.set_resolved_service(*service) : state.clear_resolved_service();
        state.clear_shares_resolve_with();
        state.clear_has_regressed_part();
        return MakeHistoryEntry(resolves                              ? Entry::KIND_RESOLVED
                                : status == v1::Issue::STATUS_IGNORED ? Entry::KIND_IGNORED
                                                                      : Entry::KIND_REOPENED,
                                release);
      });
  rule.reads_releases = reads_releases;
  return rule;
}

TriageRule MergeIssues() { return {ApplyMerge}; }

TriageRule UnmergeIssues() { return {ApplyUnmerge, /*reads_releases=*/true}; }

}  // namespace treefall
