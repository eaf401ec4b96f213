#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall {

// The exceptions without members that `exceptions[0]` holds through its groups, or itself where it
// has none, as indexes into Report.exceptions. Each stands once, in the order that a traceback
// prints them. Causes and contexts are not followed, and indexes out of range are passed over.
//
// A group that holds nothing but groups in a cycle is its own leaf, so the result is empty only for
// a report with no exception. Takes linear time, and no call stack.
std::vector<uint32_t> Leaves(const v1::Report& report);

// A leaf, and the stack that says where it was raised: its own, or for a member that was never
// raised, that of the nearest group around it that was.
struct RaisedLeaf {
  uint32_t exception;
  std::optional<uint32_t> stack;

  bool operator==(const RaisedLeaf&) const = default;
};

// The same leaves, in the same order.
std::vector<RaisedLeaf> RaisedLeaves(const v1::Report& report);

// What a list calls a report. It points into the report.
struct Title {
  std::string_view type;
  std::string_view message;
};

// The first leaf's type and message; both are empty for a report with no exception.
Title TitleOf(const v1::Report& report);

}  // namespace treefall
