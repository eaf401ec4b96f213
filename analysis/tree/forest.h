// The second half of making a tree: branches become nodes, with a shared frame standing once.
#pragma once

#include <cstdint>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/tree/branches.h"
#include "analysis/tree/joint_tree.h"

namespace treefall {

class Forest {
 public:
  // `branches` must outlive this. Where the same stacks stand below so many different groups that
  // they would take 200,000 more nodes, the rest are left out and counted in `omitted_before`.
  explicit Forest(const Branches& branches);

  // All that hangs from one of the branches' roots. Of a node's branches the largest is first;
  // with `leaves_first`, those that fork again come after the others.
  GroupTree TreeOf(uint32_t root, bool leaves_first) const;

 private:
  struct Node {
    uint32_t parent = 0;
    PathStep step;
    uint64_t count = 0;
    bool forks = false;
    Entry entry;
    std::vector<uint32_t> children;
    // The branches that end here.
    std::vector<uint32_t> branches;
  };

  void Grow(uint32_t index, uint32_t parent, const Path& path);
  const std::vector<uint32_t>& Lay(uint32_t from, uint32_t path_index, const Path& path);
  uint32_t Child(uint32_t parent, const PathStep& step);
  void Describe(const Node& node, GroupTree& out) const;

  const Branches& branches_;
  std::vector<Node> nodes_;
  std::vector<uint32_t> node_of_branch_;
  // By parent and label.
  absl::flat_hash_map<std::pair<uint32_t, uint32_t>, uint32_t> children_;
  // The node of each step, by the node that it starts from and the path.
  absl::flat_hash_map<std::pair<uint32_t, uint32_t>, std::vector<uint32_t>> laid_;
  std::vector<bool> used_paths_;
  size_t spare_nodes_ = 200'000;
};

}  // namespace treefall
