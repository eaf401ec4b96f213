#include "analysis/graph/raw_frames.h"

#include <utility>

namespace treefall {

RawFrame RawFrameAt(const v1::RawFrames& raw, int index) {
  return {.offset = raw.offsets(index),
          .line = raw.lines(index),
          .repeats = raw.repeats().empty() ? 0 : raw.repeats(index),
          .omitted_before = std::cmp_equal(raw.omitted_at(), index) ? raw.omitted() : 0};
}

FramePlacer::FramePlacer(const v1::Code& code)
    : table_gives_lines_(code.lines().format() == v1::LineTable::FORMAT_LOCATIONS ||
                         code.lines().format() == v1::LineTable::FORMAT_POSITIONS),
      omit_columns_(code.omit_columns()) {
  if (auto table = DecodedLineTable::Decode(code.lines()); table.ok()) table_ = *std::move(table);
}

v1::Frame FramePlacer::Place(const RawFrame& raw) const {
  v1::Frame frame;
  frame.set_offset(raw.offset);
  frame.set_repeats(raw.repeats);
  frame.set_omitted_before(raw.omitted_before);
  if (raw.line != -1) frame.set_line(raw.line);

  const v1::Position at = table_ && raw.offset >= 0 ? table_->Locate(raw.offset) : v1::Position();
  if (table_gives_lines_ && at.has_line()) frame.set_line(at.line());
  // Under `-X no_debug_ranges` the interpreter, too, ends every position on its first line.
  if (table_gives_lines_ && table_ && !omit_columns_) {
    if (at.has_end_line()) frame.set_end_line(at.end_line());
  } else if (frame.has_line()) {
    frame.set_end_line(frame.line());
  }
  if (omit_columns_) return frame;
  if (at.has_column()) frame.set_column(at.column());
  if (at.has_end_column()) frame.set_end_column(at.end_column());
  return frame;
}

}  // namespace treefall
