// From what the interpreter holds of a frame to its place in the source.
#pragma once

#include <cstdint>
#include <optional>

#include "analysis/lines/line_table.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// One entry of each list of a v1::RawFrames.
struct RawFrame {
  int32_t offset = -1;
  int32_t line = -1;
  uint32_t repeats = 0;
  uint32_t omitted_before = 0;
};

// `raw` must have passed ValidateReport.
RawFrame RawFrameAt(const v1::RawFrames& raw, int index);

// Finds the places of one code's frames, as the traceback module of its interpreter would.
class FramePlacer {
 public:
  // With a damaged line table, frames have the line that the interpreter gave, and no columns.
  explicit FramePlacer(const v1::Code& code);

  // A frame with its position, offset, repeats and omissions, and nothing else.
  v1::Frame Place(const RawFrame& raw) const;

 private:
  std::optional<DecodedLineTable> table_;
  bool table_gives_lines_;
  bool omit_columns_;
};

// Symbols that come late add inlined frames to a stored stack. So in what is stored, locals and
// crossings count only the frames that are not inlined.
// Each is the other's undoing, for a valid report.
void CountWithoutInlined(v1::Report& report);
void CountWithInlined(v1::Report& report);

bool HasInlined(const v1::Report& report);

// Puts each remapped frame, of the trail too, back where it ran, as if nothing had been remapped.
void UseGeneratedLocations(v1::Report& report);

}  // namespace treefall
