// Decides what `treefall show` prints for an exception group: the captions in its tree, and the
// members that are drawn in full below the tree.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "analysis/render/pretty/tree_rows.h"
#include "analysis/tree/joint_tree.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Returns the exception that a traceback shows before this one: its cause or its context.
std::optional<uint32_t> Predecessor(const v1::Exception& exception);

// A member that is drawn in full. It represents all similar members: those on the same tree node
// whose causes have the same types and were raised at the same locations.
struct Section {
  uint32_t exception = 0;
  // The single-member groups around it, outermost first. Their frames are drawn with its frames.
  std::vector<uint32_t> wrappers;
  std::string heading;
  // How later lines refer to this section, such as "in #2".
  std::string reference;
};

struct GroupPlan {
  // One for each node of the tree.
  std::vector<Caption> captions;
  // In tree order. An exception that the tree already describes completely has no section.
  std::vector<Section> sections;
};

// `numbers` holds each exception's number for `show --leaf`, or 0. With `below_root`, the group
// itself gets no section. With `list_all`, every message is listed however many there are.
GroupPlan PlanGroup(const v1::Report& report, const GroupTree& group,
                    const std::vector<uint32_t>& numbers, bool below_root, bool list_all);

}  // namespace treefall
