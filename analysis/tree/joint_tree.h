// Builds the joint traceback tree. docs/reference/trees.md has the rules.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <vector>

#include "treefall/v1/report.pb.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// Merges tracebacks into one tree, in linear time and space and without recursion. Members that a
// limit omitted are included in their group's `count`, but have no node.
class JointTree {
 public:
  JointTree();
  ~JointTree();

  // Adds a report that represents `weight` similar ones. Its stacks must have `frames`, and its
  // indexes must be in range. Only `enclosing`, `exceptions` and `stacks` are read, during this
  // call.
  void Add(const v1::Report& report, uint64_t weight = 1);

  v1::Tree Finish() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

// A tree of one report's exceptions, with links back to those exceptions.
struct GroupTree {
  v1::Tree tree;
  // For each node, the exceptions that it represents, as indexes into Report.exceptions.
  std::vector<std::vector<uint32_t>> exceptions;
};

// The trees of a report's groups, by exception index. The captured group gets the report's joint
// tree. A group that is a cause or a context gets a tree rooted at itself, without its own frames.
// In each tree, the branches that lead straight to a leaf come before those that fork again.
std::map<uint32_t, GroupTree> GroupTreesOf(const v1::Report& report);

}  // namespace treefall
