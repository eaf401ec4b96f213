#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "analysis/render/pretty/tree_rows.h"
#include "analysis/tree/joint_tree.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// The exception that a traceback shows before this one.
std::optional<uint32_t> Predecessor(const v1::Exception& exception);

// One exception of a group that is drawn in full below the tree, for all that are like it: those on
// its node whose causes have the same types and were raised in the same places.
struct Section {
  uint32_t exception = 0;
  // The groups of one around it, outermost first, whose frames are drawn with its own.
  std::vector<uint32_t> wrappers;
  std::string heading;
  // How later lines can point to it.
  std::string place;
};

// What `show` says of a group.
struct GroupPlan {
  // For each node of its tree.
  std::vector<Caption> captions;
  // In the tree's order. An exception of which the tree says all has none.
  std::vector<Section> sections;
};

// `numbers` has each exception's number for `show --leaf`, or 0. `below_root` leaves the group
// itself without a section, and `whole` lists every message however many there are.
GroupPlan PlanGroup(const v1::Report& report, const GroupTree& group,
                    const std::vector<uint32_t>& numbers, bool below_root, bool whole);

}  // namespace treefall
