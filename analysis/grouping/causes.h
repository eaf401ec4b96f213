#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include "absl/functional/function_ref.h"
#include "analysis/graph/leaves.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Finds the roots of explicit `from` chains. All calls together take linear time, and no call
// stack. The report must have passed ValidateReport; it and `rank` must outlive this.
//
// A chain goes on through a group, to the root of its members that has the least `rank`: neither
// wrapping nor the order of members counts, and n causes give n roots in any combination. A chain
// ends before it would come back to itself, or to a group that holds it.
class CauseRoots {
 public:
  using Rank = absl::FunctionRef<uint64_t(const RaisedLeaf&)>;

  CauseRoots(const v1::Report& report, Rank rank) : report_(report), rank_(rank) {}

  // Nothing where `leaf` has no cause.
  std::optional<RaisedLeaf> Of(uint32_t leaf);

 private:
  struct Node {
    bool seen = false;
    // Whether `root` is this exception or among its members, so that a group may lend it a stack.
    bool holds_root = false;
    // Nothing while it is being searched, and for a group that leads back into the search.
    std::optional<RaisedLeaf> root;
  };

  void Search(uint32_t start);
  void Settle(uint32_t index);

  const v1::Report& report_;
  Rank rank_;
  std::vector<Node> nodes_;
};

}  // namespace treefall
