#include "analysis/graph/frames.h"

#include <algorithm>
#include <utility>
#include <vector>

namespace treefall {
namespace {

// The indexes of the frames that are not inlined.
using FrameIndexes = std::vector<uint32_t>;

void Recount(v1::Report& report, uint32_t (*recount)(const FrameIndexes&, uint32_t)) {
  if (!HasInlined(report)) return;
  std::vector<FrameIndexes> stacks;
  for (const v1::Stack& stack : report.stacks()) {
    FrameIndexes& indexes = stacks.emplace_back();
    for (int i = 0; i < stack.frames_size(); ++i) {
      if (i == 0 || !stack.frames(i).native().inlined()) indexes.push_back(i);
    }
  }
  const auto change = [&](const auto& owner, auto& items) {
    if (!owner.has_stack() || stacks[owner.stack()].empty()) return;
    for (auto& item : items) item.set_frame(recount(stacks[owner.stack()], item.frame()));
  };
  for (auto* exceptions : {report.mutable_exceptions(), report.mutable_enclosing()}) {
    for (v1::Exception& exception : *exceptions) {
      change(exception, *exception.mutable_locals());
      change(exception, *exception.mutable_crossings());
    }
  }
  for (v1::Thread& thread : *report.mutable_threads()) change(thread, *thread.mutable_locals());
  for (v1::Task& task : *report.mutable_tasks()) change(task, *task.mutable_locals());
}

void UseGeneratedFrames(v1::Stack& stack) {
  for (v1::Frame& frame : *stack.mutable_frames()) {
    if (frame.remapping().has_generated()) {
      v1::Frame generated = std::move(*frame.mutable_remapping()->mutable_generated());
      // These fields describe the frame's place in the stack, so they apply to either location.
      generated.set_repeats(frame.repeats());
      generated.set_omitted_before(frame.omitted_before());
      frame = std::move(generated);
    }
    frame.clear_remapping();
  }
}

}  // namespace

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
  // Under `-X no_debug_ranges`, the interpreter also ends every position on its first line.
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

bool HasInlined(const v1::Report& report) {
  return std::ranges::any_of(report.stacks(), [](const v1::Stack& stack) {
    return std::ranges::any_of(stack.frames(), &v1::Native::inlined, &v1::Frame::native);
  });
}

void CountWithoutInlined(v1::Report& report) {
  Recount(report, [](const FrameIndexes& indexes, uint32_t frame) -> uint32_t {
    return std::ranges::upper_bound(indexes, frame) - indexes.begin() - 1;
  });
}

void CountWithInlined(v1::Report& report) {
  Recount(report, [](const FrameIndexes& indexes, uint32_t frame) {
    return indexes[std::min<size_t>(frame, indexes.size() - 1)];
  });
}

void UseGeneratedLocations(v1::Report& report) {
  for (v1::Stack& stack : *report.mutable_stacks()) UseGeneratedFrames(stack);
  if (report.has_trail()) UseGeneratedFrames(*report.mutable_trail());
}

}  // namespace treefall
