// Who waits for whom among the threads and tasks of a report.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// A thread or a task. Exactly one of `thread` and `task` is set.
struct WaitNode {
  const v1::Thread* thread = nullptr;
  const v1::Task* task = nullptr;
  // Each of these is an empty message if the report has none.
  const v1::Stack* stack = nullptr;
  const v1::Wait* wait = nullptr;
  const google::protobuf::RepeatedPtrField<v1::Locals>* locals = nullptr;
  // The node that holds the lock.
  std::optional<uint32_t> owner;
  bool is_in_cycle = false;
};

// The nodes are the report's threads and then its tasks. The report must have every index in range,
// and must outlive the graph. Building it takes linear time, and does not recurse.
class WaitGraph {
 public:
  explicit WaitGraph(const v1::Report& report);

  const std::vector<WaitNode>& nodes() const { return nodes_; }
  uint32_t NodeOfTask(uint32_t task) const { return first_task_ + task; }
  std::optional<uint32_t> NodeOfThread(uint64_t id) const;

  // In a cycle each node waits for the next, and the last for the first. No two share a node.
  const std::vector<std::vector<uint32_t>>& cycles() const { return cycles_; }

  // A thread's or a task's name, or "thread 4711" if the name does not tell it from the others.
  std::string NameOf(uint32_t node) const;
  // Such as "ledger (pthread_mutex_t), held by payer" or "the GIL". Empty if there is no wait.
  std::string DescribeWait(uint32_t node) const;
  // Such as "payer". Empty if the owner of the node's lock is not known.
  std::string DescribeOwner(uint32_t node) const;

 private:
  std::optional<uint32_t> Successor(uint32_t node, int index) const;
  void FindCycles();

  uint32_t first_task_;
  std::vector<WaitNode> nodes_;
  absl::flat_hash_map<uint64_t, uint32_t> threads_by_id_;
  absl::flat_hash_map<std::string_view, int> thread_name_counts_;
  std::vector<std::vector<uint32_t>> cycles_;
};

// Whether the wait is for the end of its owner, which then holds no lock.
inline bool IsJoin(const v1::Wait& wait) { return wait.kind().ends_with("join"); }
// Whether the owner is only doing work that the waiter needs, as it does in a healthy process too.
inline bool IsForResult(const v1::Wait& wait) {
  return IsJoin(wait) || wait.kind().ends_with("Future");
}
inline bool IsGil(const v1::Wait& wait) { return wait.kind() == "GIL"; }

// Cuts a name to a length that suits a sentence.
std::string ShortName(std::string_view name);

}  // namespace treefall
