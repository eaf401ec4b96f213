#pragma once

#include <cstdint>
#include <memory>

#include "treefall/v1/report.pb.h"
#include "treefall/v1/tree.pb.h"

namespace treefall {

// Merges tracebacks into one tree, in time and space that grow linearly with the reports.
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

}  // namespace treefall
