// Extracts one member of an exception group as a report of its own.
#pragma once

#include <cstdint>

#include "absl/status/statusor.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// `leaf` counts from 1, in the order of Leaves(). The result's stack joins the stacks of all groups
// around the leaf, outermost first, and then the leaf's own, with their locals and crossings. The
// leaf's causes and contexts are kept, as is everything in the report other than exceptions. After
// 100,000 frames, further frames of groups are omitted and counted.
//
// The report's stacks must have `frames`, and its indexes must be in range. If there is no such
// leaf, returns InvalidArgument with the valid range.
absl::StatusOr<v1::Report> LeafReport(const v1::Report& report, uint32_t leaf);

}  // namespace treefall
