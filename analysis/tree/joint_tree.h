// The joint traceback tree, whose rules are in docs/guides/trees.md.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <vector>

#include "treefall/v1/report.pb.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// Merges tracebacks into one tree, in time and space that grow linearly with the reports, and with
// no call stack. Members that a limit cut are in their group's `count`, and in no node below it.
class JointTree {
 public:
  JointTree();
  ~JointTree();

  // Adds a report that stands for `weight` alike. Its stacks have frames and its indexes are in
  // range. Only `enclosing`, `exceptions` and `stacks` are read, and nothing of it is kept.
  void Add(const v1::Report& report, uint64_t weight = 1);

  v1::Tree Finish() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

// A tree of one report's exceptions, which leads back to them.
struct GroupTree {
  v1::Tree tree;
  // For each node, the exceptions that it stands for, as indexes into Report.exceptions.
  std::vector<std::vector<uint32_t>> exceptions;
};

// The trees of a report's groups, by their index. The captured group has the report's joint tree.
// A group that is a cause or a context has one with itself at the root, without its own frames.
// In each, the branches that lead straight to a leaf come before those that fork again.
std::map<uint32_t, GroupTree> GroupTreesOf(const v1::Report& report);

}  // namespace treefall
