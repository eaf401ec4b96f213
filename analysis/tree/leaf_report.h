#pragma once

#include <cstdint>

#include "absl/status/statusor.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Leaf number `leaf`, counted from 1 in the order of Leaves(), as a report of its own. Its stack
// runs from the outermost frame: those of the enclosing groups, of each group on the way to it, and
// its own, with their locals and crossings. Its causes and contexts are kept, and so is all that
// the report says beside its exceptions. Past 100,000 frames, the groups' are cut and counted.
//
// The report's stacks have frames and its indexes are in range. InvalidArgument, which gives the
// range, if there is no such leaf.
absl::StatusOr<v1::Report> LeafReport(const v1::Report& report, uint32_t leaf);

}  // namespace treefall
