// Finds the leaves of a report: the exceptions that remain when its groups are flattened.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "treefall/v1/report.pb.h"

namespace treefall {

// The exceptions without members that `exceptions[0]` contains through groups, or that exception
// itself if it has no members. They are indexes into Report.exceptions, each listed once, in
// traceback order. Causes and contexts are not followed, and indexes out of range are skipped.
//
// If the groups only form a cycle, `exceptions[0]` is the leaf, so the result is empty only for a
// report with no exception. Takes linear time, and does not recurse.
std::vector<uint32_t> Leaves(const v1::Report& report);

// A leaf and the stack at which it was raised. A member that was never raised has the stack of the
// nearest enclosing group that was.
struct RaisedLeaf {
  uint32_t exception;
  std::optional<uint32_t> stack;

  bool operator==(const RaisedLeaf&) const = default;
};

// The same leaves as Leaves(), in the same order.
std::vector<RaisedLeaf> RaisedLeaves(const v1::Report& report);

// How a report is named in lists. The views point into the report.
struct Title {
  std::string_view type;
  std::string_view message;
};

// The first leaf's type and message; both are empty for a report with no exception.
Title TitleOf(const v1::Report& report);

}  // namespace treefall
