// Converts a report's frames between the forms in which they are sent, stored and shown.
#pragma once

#include <cstdint>
#include <optional>

#include "analysis/lines/line_table.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// The entries at one index of the parallel lists in a v1::RawFrames.
struct RawFrame {
  int32_t offset = -1;
  int32_t line = -1;
  uint32_t repeats = 0;
  uint32_t omitted_before = 0;
};

// `raw` must have passed ValidateReport.
RawFrame RawFrameAt(const v1::RawFrames& raw, int index);

// Finds the source positions of one code object's frames, as its interpreter's `traceback` would.
class FramePlacer {
 public:
  // If the line table is damaged, frames get the line that the interpreter sent, and no columns.
  explicit FramePlacer(const v1::Code& code);

  // Returns a frame with only its position, `offset`, `repeats` and `omitted_before` set.
  v1::Frame Place(const RawFrame& raw) const;

 private:
  std::optional<DecodedLineTable> table_;
  bool table_gives_lines_;
  bool omit_columns_;
};

// Locals and crossings refer to frames by index. Symbols that are uploaded later add inlined frames
// to a stored stack, so stored indexes count only frames that are not inlined. These two functions
// convert a valid report's indexes to and from that form.
void CountWithoutInlined(v1::Report& report);
void CountWithInlined(v1::Report& report);

bool HasInlined(const v1::Report& report);

// Moves each remapped frame, also in the trail, back to its location in the generated code.
void UseGeneratedLocations(v1::Report& report);

// Changes `in_app`, and keeps the value that version 1 of the issue keys saw, if that differs.
void ChangeInApp(v1::Frame& frame, bool in_app);

}  // namespace treefall
