#include "analysis/graph/frames.h"

#include <algorithm>
#include <utility>
#include <vector>

namespace treefall {
namespace {

// The indexes of the frames that are not inlined, and then the number of frames.
using FrameIndexes = std::vector<uint32_t>;

// `recount` is called with the indexes of a stack, and each v1::Locals and v1::Crossing in it.
void Recount(v1::Report& report, auto recount) {
  if (!HasInlined(report)) return;
  std::vector<FrameIndexes> stacks;
  for (const v1::Stack& stack : report.stacks()) {
    FrameIndexes& indexes = stacks.emplace_back();
    for (int i = 0; i < stack.frames_size(); ++i) {
      if (i == 0 || !stack.frames(i).native().inlined()) indexes.push_back(i);
    }
    indexes.push_back(stack.frames_size());
  }
  const auto change = [&](const auto& owner, auto& items) {
    if (!owner.has_stack() || stacks[owner.stack()].size() == 1) return;
    for (auto& item : items) recount(stacks[owner.stack()], item);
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

void SaveInlineDepth(uint32_t, v1::Crossing&) {}
void SaveInlineDepth(uint32_t depth, v1::Locals& locals) { locals.set_inline_depth(depth); }

uint32_t TakeInlineDepth(v1::Crossing&) { return 0; }
uint32_t TakeInlineDepth(v1::Locals& locals) {
  const uint32_t depth = locals.inline_depth();
  locals.clear_inline_depth();
  return depth;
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
  Recount(report, [](const FrameIndexes& indexes, auto& item) {
    const auto outer = std::ranges::upper_bound(indexes, item.frame()) - 1;
    SaveInlineDepth(item.frame() - *outer, item);
    item.set_frame(outer - indexes.begin());
  });
}

void CountWithInlined(v1::Report& report) {
  Recount(report, [](const FrameIndexes& indexes, auto& item) {
    const size_t outer = std::min<size_t>(item.frame(), indexes.size() - 2);
    const uint32_t max_depth = indexes[outer + 1] - indexes[outer] - 1;
    item.set_frame(indexes[outer] + std::min(TakeInlineDepth(item), max_depth));
  });
}

void UseGeneratedLocations(v1::Report& report) {
  for (v1::Stack& stack : *report.mutable_stacks()) UseGeneratedFrames(stack);
  if (report.has_trail()) UseGeneratedFrames(*report.mutable_trail());
}

void ChangeInApp(v1::Frame& frame, bool in_app) {
  const bool before = frame.has_v1_in_app() ? frame.v1_in_app() : frame.in_app();
  frame.set_in_app(in_app);
  in_app != before ? frame.set_v1_in_app(before) : frame.clear_v1_in_app();
}

}  // namespace treefall
