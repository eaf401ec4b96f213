#include "analysis/diagnosis/wait_graph.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/text/unicode.h"

namespace treefall {

WaitGraph::WaitGraph(const v1::Report& report) : first_task_(report.threads_size()) {
  const auto add = [&](const auto& each, WaitNode node) {
    node.stack = each.has_stack() ? &report.stacks(static_cast<int>(each.stack()))
                                  : &v1::Stack::default_instance();
    node.wait = &each.waits_for();
    node.locals = &each.locals();
    nodes_.push_back(node);
  };
  for (const v1::Thread& thread : report.threads()) {
    if (thread.id() != 0) threads_by_id_.emplace(thread.id(), nodes_.size());
    ++thread_name_counts_[thread.name()];
    add(thread, {.thread = &thread});
  }
  for (const v1::Task& task : report.tasks()) add(task, {.task = &task});
  for (WaitNode& node : nodes_) {
    node.owner = node.wait->has_owner_task() ? NodeOfTask(node.wait->owner_task())
                                             : NodeOfThread(node.wait->owner_thread());
  }
  FindCycles();
}

std::optional<uint32_t> WaitGraph::NodeOfThread(uint64_t id) const {
  const auto found = threads_by_id_.find(id);
  return found == threads_by_id_.end() ? std::nullopt : std::optional(found->second);
}

// A node waits for the owner of its lock, and then for the tasks that it awaits.
std::optional<uint32_t> WaitGraph::Successor(uint32_t node, int index) const {
  const WaitNode& waiter = nodes_[node];
  if (waiter.owner && index-- == 0) return waiter.owner;
  if (waiter.task == nullptr || index >= waiter.task->awaits_size()) return std::nullopt;
  return NodeOfTask(waiter.task->awaits(index));
}

// A depth-first search, in which an edge back into the current path closes a cycle.
void WaitGraph::FindCycles() {
  constexpr size_t kUnseen = SIZE_MAX, kFinished = SIZE_MAX - 1;
  std::vector<size_t> depths(nodes_.size(), kUnseen);
  std::vector<int> edges_taken(nodes_.size());
  std::vector<uint32_t> path;
  size_t unused_from = 0;  // No node of the path from this depth on is in a cycle yet.
  const auto enter = [&](uint32_t node) {
    depths[node] = path.size();
    path.push_back(node);
  };
  for (uint32_t root = 0; root < nodes_.size(); ++root) {
    if (depths[root] == kUnseen) enter(root);
    while (!path.empty()) {
      const std::optional<uint32_t> next = Successor(path.back(), edges_taken[path.back()]++);
      if (!next) {
        depths[path.back()] = kFinished;
        path.pop_back();
        unused_from = std::min(unused_from, path.size());
      } else if (const size_t depth = depths[*next]; depth == kUnseen) {
        enter(*next);
      } else if (depth != kFinished && depth >= unused_from) {
        auto& cycle =
            cycles_.emplace_back(path.begin() + static_cast<ptrdiff_t>(depth), path.end());
        std::ranges::rotate(cycle, std::ranges::min_element(cycle));
        for (const uint32_t node : cycle) nodes_[node].is_in_cycle = true;
        unused_from = path.size();
      }
    }
  }
}

std::string WaitGraph::NameOf(uint32_t node) const {
  if (const v1::Task* task = nodes_[node].task) {
    return task->name().empty() ? absl::StrCat("task ", node - first_task_ + 1)
                                : ShortName(task->name());
  }
  const v1::Thread& thread = *nodes_[node].thread;
  const bool is_distinct = !thread.name().empty() && thread_name_counts_.at(thread.name()) == 1;
  return is_distinct ? ShortName(thread.name()) : absl::StrCat("thread ", thread.id());
}

std::string WaitGraph::DescribeOwner(uint32_t node) const {
  const WaitNode& waiter = nodes_[node];
  if (waiter.owner) return waiter.owner == node ? "itself" : NameOf(*waiter.owner);
  if (!waiter.wait->has_owner_thread()) return "";
  if (waiter.wait->owner_thread() == 0) return "a thread that has ended or was lost in a fork";
  return absl::StrCat("thread ", waiter.wait->owner_thread(),
                      ", which has ended or is in another process");
}

std::string WaitGraph::DescribeWait(uint32_t node) const {
  const v1::Wait& wait = *nodes_[node].wait;
  if (&wait == &v1::Wait::default_instance()) return "";
  const std::string owner = DescribeOwner(node), kind = ShortName(wait.kind());
  if (IsJoin(wait) && !owner.empty()) return "the end of " + owner;
  if (kind == "asyncio.sleep") return "the end of asyncio.sleep";
  const std::string lock = IsGil(wait) ? "the GIL"
                           : wait.name().empty()
                               ? absl::StrCat(kind, " 0x", absl::Hex(wait.address()))
                               : absl::StrCat(ShortName(wait.name()), " (", kind, ")");
  return owner.empty() ? lock : lock + (IsForResult(wait) ? ", run by " : ", held by ") + owner;
}

std::string ShortName(std::string_view name) {
  constexpr size_t kMaxNameBytes = 120;
  return Shorten(name, kMaxNameBytes);
}

}  // namespace treefall
