#include "analysis/diagnosis/stack_groups.h"

#include <algorithm>
#include <map>
#include <optional>
#include <ranges>
#include <tuple>
#include <utility>

#include "absl/container/node_hash_map.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "analysis/diagnosis/main_frames.h"
#include "analysis/text/counts.h"

namespace treefall {
namespace {

constexpr size_t kMaxSamples = 3;
// Past this many, even the unusual threads and tasks are folded with others of their kind.
constexpr size_t kMaxSingledOut = 12;
// Tasks that await their like join the group of those, if it is at most this far up the tree.
constexpr int kMaxAwaitRecursion = 8;

// Equal stacks have the same `id`, and their `frames` correspond.
struct StackIdentity {
  size_t id = 0;
  bool has_app_frame = false;
  std::vector<uint32_t> frames;  // The indexes of the frames that were compared.
};

class StackGrouper {
 public:
  explicit StackGrouper(const WaitGraph& graph)
      : graph_(graph), nodes_(graph.nodes()), waiter_counts_(nodes_.size()) {
    for (const WaitNode& node : nodes_) {
      if (node.owner && !IsForResult(*node.wait)) ++waiter_counts_[*node.owner];
    }
    for (uint32_t node = 0; node < nodes_.size(); ++node) {
      if (RankOf(node) != kOrdinary) singled_out_.push_back(node);
    }
    std::ranges::sort(singled_out_, {}, [&](uint32_t node) {
      return std::tuple(RankOf(node), -waiter_counts_[node], node);
    });
    singled_out_.resize(std::min(singled_out_.size(), kMaxSingledOut));
  }

  std::vector<StackGroup> Threads(bool fold) {
    std::vector<StackGroup> groups;
    std::map<Key, size_t> indexes;
    for (uint32_t node = 0; node < graph_.NodeOfTask(0); ++node) {
      if (nodes_[node].stack->frames().empty()) continue;
      const size_t index =
          fold ? indexes.try_emplace(KeyOf(node), groups.size()).first->second : groups.size();
      if (index == groups.size()) groups.emplace_back();
      groups[index].members.push_back(node);
    }
    std::ranges::sort(groups, {}, [&](const StackGroup& group) { return OrderOf(group); });
    for (StackGroup& group : groups) Describe(group);
    return groups;
  }

  std::vector<StackGroup> Tasks() {
    branches_.assign(1, {});
    branch_of_.assign(nodes_.size(), 0);
    const auto tasks = std::views::iota(graph_.NodeOfTask(0), static_cast<uint32_t>(nodes_.size()));
    std::vector<bool> is_awaited(nodes_.size());
    for (const uint32_t node : tasks) {
      for (const uint32_t task : nodes_[node].task->awaits())
        is_awaited[graph_.NodeOfTask(task)] = true;
    }
    // The tasks that the first round leaves are in a cycle, or below one.
    for (const int round : {0, 1, 2}) {
      for (const uint32_t node : tasks) {
        const bool is_root =
            round == 0 ? !is_awaited[node] : round == 2 || nodes_[node].is_in_cycle;
        if (is_root && branch_of_[node] == 0) PlaceTree(node);
      }
    }
    return FlattenBranches();
  }

 private:
  // The lower, the more unusual.
  enum Rank { kFailed, kInCycle, kRunning, kOwner, kOrdinary, kLibraryOnly };
  // The stack, the rank, the kind of wait, the lock if its owner is singled out, and the node if it
  // is singled out itself.
  using Key = std::tuple<size_t, Rank, std::string_view, uint64_t, std::optional<uint32_t>>;

  struct Branch {
    StackGroup group;
    Key key;
    size_t parent = 0;
    std::map<Key, size_t> children;
    std::optional<uint32_t> awaited_elsewhere;
    bool is_recursive = false;
  };

  // The interpreter's own frames depend on how far it has specialized the code, so they do not
  // count between Python's frames.
  const StackIdentity& IdentityOf(const v1::Stack& stack) {
    const auto [known, is_new] = identities_.try_emplace(&stack);
    if (!is_new) return known->second;
    const bool has_python = std::ranges::count(stack.frames(), "python", &v1::Frame::language) > 0;
    known->second.has_app_frame = HasAppFrame(stack);
    std::string text;
    for (int i = 0; i < stack.frames_size(); ++i) {
      const v1::Frame& frame = stack.frames(i);
      if (has_python && frame.has_native() && !frame.in_app() && i + 1 < stack.frames_size())
        continue;
      known->second.frames.push_back(i);
      absl::StrAppend(&text, frame.file(), "\n", frame.function(), "\n", frame.line(), " ",
                      frame.column(), " ", frame.address(), "\n");
    }
    known->second.id = stack_ids_.try_emplace(std::move(text), stack_ids_.size()).first->second;
    return known->second;
  }

  Rank RankOf(uint32_t index) const {
    const WaitNode& node = nodes_[index];
    if (node.thread != nullptr && node.thread->crashed()) return kFailed;
    if (node.is_in_cycle) return kInCycle;
    if (node.thread != nullptr ? node.thread->holds_gil() : node.task->is_running())
      return kRunning;
    return waiter_counts_[index] > 0 ? kOwner : kOrdinary;
  }

  Key KeyOf(uint32_t index) {
    const WaitNode& node = nodes_[index];
    const auto is_singled_out = [&](uint32_t each) {
      return std::ranges::count(singled_out_, each) > 0;
    };
    return {IdentityOf(*node.stack).id, RankOf(index), node.wait->kind(),
            node.owner && is_singled_out(*node.owner) ? node.wait->address() : 0,
            is_singled_out(index) ? std::optional(index) : std::nullopt};
  }

  std::tuple<Rank, size_t, uint32_t> OrderOf(const StackGroup& group) {
    const uint32_t first = group.members[0];
    const Rank rank = RankOf(first);
    return {
        rank == kOrdinary && !IdentityOf(*nodes_[first].stack).has_app_frame ? kLibraryOnly : rank,
        group.members.size(), first};
  }

  void PlaceTree(uint32_t root) {
    std::vector<uint32_t> queue = {root};
    Place(root, 0);
    // NOLINTNEXTLINE(modernize-loop-convert): the queue grows during the loop.
    for (size_t next = 0; next < queue.size(); ++next) {
      const size_t branch = branch_of_[queue[next]];
      for (const uint32_t task : nodes_[queue[next]].task->awaits()) {
        const uint32_t awaited = graph_.NodeOfTask(task);
        if (branch_of_[awaited] == 0) {
          Place(awaited, branch);
          queue.push_back(awaited);
        } else if (branches_[branch_of_[awaited]].parent != branch) {
          branches_[branch].awaited_elsewhere = awaited;
        }
      }
    }
  }

  void Place(uint32_t node, size_t parent) {
    const Key key = KeyOf(node);
    size_t branch = parent;
    for (int up = 0; up < kMaxAwaitRecursion && branch != 0 && branches_[branch].key != key; ++up)
      branch = branches_[branch].parent;
    if (branch != 0 && branches_[branch].key == key) {
      branches_[branch].is_recursive = true;
    } else {
      branch = branches_[parent].children.try_emplace(key, branches_.size()).first->second;
      if (branch == branches_.size()) branches_.push_back({.key = key, .parent = parent});
    }
    branches_[branch].group.members.push_back(node);
    branch_of_[node] = branch;
  }

  std::vector<StackGroup> FlattenBranches() {
    // A branch is as unusual as the most unusual task below it. Children follow their parents.
    std::vector<std::tuple<Rank, size_t, uint32_t>> orders(branches_.size());
    for (size_t i = 1; i < branches_.size(); ++i) orders[i] = OrderOf(branches_[i].group);
    for (size_t i = branches_.size() - 1; i > 0; --i) {
      Rank& above = std::get<Rank>(orders[branches_[i].parent]);
      above = std::min(above, std::get<Rank>(orders[i]));
    }
    std::vector<StackGroup> groups;
    for (std::vector<std::pair<size_t, int>> pending = {{0, -1}}; !pending.empty();) {
      const auto [index, depth] = pending.back();
      pending.pop_back();
      Branch& branch = branches_[index];
      const auto first_child = std::ssize(pending);
      for (const auto& [key, child] : branch.children) pending.emplace_back(child, depth + 1);
      std::ranges::sort(pending.begin() + first_child, pending.end(), std::greater(),
                        [&](const auto& each) { return orders[each.first]; });
      if (index == 0) continue;
      StackGroup& group = groups.emplace_back(std::move(branch.group));
      group.depth = depth;
      Describe(group);
      if (branch.is_recursive) AddState("some are awaited by others of this group", group);
      if (branch.awaited_elsewhere) {
        AddState((group.members.size() > 1 ? "at least one awaits " : "awaits ") +
                     graph_.NameOf(*branch.awaited_elsewhere),
                 group);
      }
    }
    return groups;
  }

  static void AddState(const std::string& words, StackGroup& group) {
    absl::StrAppend(&group.state, group.state.empty() ? "" : "; ", words);
  }

  void Describe(StackGroup& group) {
    const size_t size = group.members.size();
    const uint32_t index = group.members[0];
    const WaitNode& first = nodes_[index];
    group.is_unusual = RankOf(index) != kOrdinary;
    if (size > 1) {
      group.title = CountOf(size, first.task != nullptr ? "task" : "thread");
      for (const uint32_t member : group.members | std::views::take(kMaxSamples))
        absl::StrAppend(&group.names, member == index ? "" : ", ", LabelOf(member));
      if (size > kMaxSamples)
        absl::StrAppend(&group.names, " and ", GroupDigits(size - kMaxSamples), " more");
    } else {
      group.title = (first.task != nullptr ? "" : "Thread ") + LabelOf(index);
    }
    if (first.task != nullptr && first.task->is_running()) AddState("running", group);
    const std::string wait = graph_.DescribeWait(index);
    const bool is_one_object = std::ranges::all_of(group.members, [&](uint32_t member) {
      return nodes_[member].wait->address() == first.wait->address();
    });
    if (!is_one_object) {
      AddState("each waits on " + ShortName(first.wait->kind()), group);
    } else if (!wait.empty()) {
      AddState((size > 1 ? "all wait for " : "waits for ") + wait, group);
    }
    MergeLocals(group);
  }

  std::string LabelOf(uint32_t node) const {
    const v1::Thread* thread = nodes_[node].thread;
    if (thread == nullptr) return graph_.NameOf(node);
    if (thread->id() == 0 && !thread->name().empty()) return ShortName(thread->name());
    return absl::StrCat(thread->id(), thread->name().empty() ? "" : " ", ShortName(thread->name()));
  }

  void MergeLocals(StackGroup& group) {
    const WaitNode& first = nodes_[group.members[0]];
    group.locals = *first.locals;
    if (group.members.size() == 1) return;
    // The first distinct values, by the frame's place in StackIdentity::frames and by name.
    std::map<std::pair<ptrdiff_t, std::string_view>, std::vector<absl::string_view>> samples;
    const auto samples_of = [&](const WaitNode& node, const v1::Locals& locals,
                                const v1::Pair& variable) -> auto& {
      const std::vector<uint32_t>& frames = IdentityOf(*node.stack).frames;
      return samples[{std::ranges::lower_bound(frames, locals.frame()) - frames.begin(),
                      variable.name()}];
    };
    for (const uint32_t member : group.members) {
      for (const v1::Locals& locals : *nodes_[member].locals) {
        for (const v1::Pair& variable : locals.variables()) {
          auto& values = samples_of(nodes_[member], locals, variable);
          if (values.size() <= kMaxSamples && std::ranges::count(values, variable.value()) == 0)
            values.push_back(variable.value());
        }
      }
    }
    for (int i = 0; i < group.locals.size(); ++i) {
      const v1::Locals& locals = (*first.locals)[i];
      for (int j = 0; j < locals.variables_size(); ++j) {
        auto& values = samples_of(first, locals, locals.variables(j));
        if (values.size() > kMaxSamples) values.back() = "…";
        group.locals[i].mutable_variables(j)->set_value(absl::StrJoin(values, " | "));
      }
    }
  }

  const WaitGraph& graph_;
  const std::vector<WaitNode>& nodes_;
  std::vector<int> waiter_counts_;
  std::vector<uint32_t> singled_out_;
  absl::node_hash_map<const v1::Stack*, StackIdentity> identities_;
  absl::flat_hash_map<std::string, size_t> stack_ids_;
  std::vector<Branch> branches_;  // The first is above the roots, and has no tasks.
  std::vector<size_t> branch_of_;
};

}  // namespace

std::vector<StackGroup> GroupThreads(const WaitGraph& graph, bool fold) {
  return StackGrouper(graph).Threads(fold);
}

std::vector<StackGroup> GroupTasks(const WaitGraph& graph) { return StackGrouper(graph).Tasks(); }

}  // namespace treefall
