// Folds the threads, or the tasks, that are at the same place into groups that are drawn once.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "analysis/diagnosis/wait_graph.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

struct StackGroup {
  // Nodes of the graph. The first one's stack stands for all.
  std::vector<uint32_t> members;
  // It failed, is in a cycle, is running, or holds what others wait for.
  bool is_unusual = false;
  // For a task, the number of groups above it in the tree.
  int depth = 0;
  // Such as "Thread 4711 payer", "order-17" or "240 tasks".
  std::string title;
  // For several members, the first few of their names.
  std::string names;
  // Such as "waits for ledger (pthread_mutex_t), held by payer". It may be empty.
  std::string state;
  // Those of the first member's frames. A variable whose value differs lists the first few values.
  google::protobuf::RepeatedPtrField<v1::Locals> locals;
};

// Groups the threads that have frames. The unusual come first: a thread that failed, those in a
// cycle, those that hold the GIL or what others wait for, then the smallest groups, and last those
// with no application frame. Without `fold`, each thread is a group.
std::vector<StackGroup> GroupThreads(const WaitGraph& graph, bool fold = true);

// Returns the joint tree of the tasks, in drawing order. Below a group are the tasks that its
// members await, grouped and ordered as threads are. Each task is in one group.
std::vector<StackGroup> GroupTasks(const WaitGraph& graph);

}  // namespace treefall
