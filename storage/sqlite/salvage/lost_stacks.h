// Keeps the reports of a pattern readable when rows of its stacks are lost.
#pragma once

#include <cstdint>
#include <vector>

#include "storage/sqlite/db/connection.h"
#include "treefall/v1/report.pb.h"

namespace treefall::sqlite {

// How many frames each stack must have for all that some reports refer to.
struct StackDepths {
  // Returns false if an index in `report` is so large that it must be damage.
  bool Add(const v1::Report& report);

  std::vector<uint32_t> frames;
};

// Puts a frame named "<lost>" in the place of each frame that cannot be read, and in front of a
// stack whose outer part is lost. Returns whether any was lost.
absl::StatusOr<bool> ReplaceLostFrames(Connection& connection, int64_t project, int64_t pattern,
                                       const StackDepths& depths);

}  // namespace treefall::sqlite
