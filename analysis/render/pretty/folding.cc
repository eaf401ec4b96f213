#include "analysis/render/pretty/folding.h"

#include <fmt/format.h>

#include <algorithm>

#include "analysis/diagnosis/main_frames.h"
#include "analysis/render/pretty/page.h"

namespace treefall {
namespace {

using Kind = StackStep::Kind;

constexpr int kMaxRecursionPeriod = 16;
constexpr int kMinRepeatedFrames = 3;
constexpr size_t kMaxLibraryNames = 4;

bool Repeats(const v1::Frame& later, const v1::Frame& earlier) {
  return later.omitted_before() == 0 && later.line() == earlier.line() &&
         later.column() == earlier.column() && later.address() == earlier.address() &&
         later.function() == earlier.function() && later.file() == earlier.file();
}

// Finds the longest run from `begin` that repeats the frames before it. The run excludes the
// innermost frame, and the repeated frames start no earlier than `shown_from`.
StackStep RepeatsAt(const v1::Stack& stack, int shown_from, int begin) {
  StackStep best{Kind::kRepeats, begin, begin, 0};
  for (int period = 1; period <= std::min(kMaxRecursionPeriod, begin - shown_from); ++period) {
    int end = begin;
    while (end < stack.frames_size() - 1 &&
           Repeats(stack.frames(end), stack.frames(end - period))) {
      ++end;
    }
    if (end > best.end && end - begin >= std::max(kMinRepeatedFrames, period)) {
      best.end = end;
      best.period = period;
    }
  }
  for (int i = begin; i < best.end; ++i) best.count += uint64_t{1} + stack.frames(i).repeats();
  return best;
}

// Adds a step, joining it to the one before if both fold frames for the same reason.
void Add(const StackStep& step, std::vector<StackStep>& steps) {
  const bool joins = !steps.empty() && step.kind != Kind::kFrame &&
                     steps.back().kind == step.kind && steps.back().period == step.period;
  if (!joins) {
    steps.push_back(step);
    return;
  }
  steps.back().end = step.end;
  steps.back().count += step.count;
}

}  // namespace

std::vector<StackStep> FoldStack(const v1::Stack& stack, bool fold_libraries, bool of_group) {
  const auto& frames = stack.frames();
  const auto has_app_frame = [&](int begin, int end) {
    return std::any_of(frames.begin() + begin, frames.begin() + end,
                       [](const v1::Frame& frame) { return frame.in_app(); });
  };
  fold_libraries = fold_libraries && (of_group || has_app_frame(0, frames.size()));

  std::vector<StackStep> steps;
  int shown_from = 0;
  for (int at = 0; at < frames.size();) {
    if (const StackStep run = RepeatsAt(stack, shown_from, at); run.count > 0) {
      const bool library = fold_libraries && !has_app_frame(at - run.period, at);
      Add(library ? StackStep{Kind::kLibrary, at, run.end, run.count} : run, steps);
      shown_from = at = run.end;
      continue;
    }
    const v1::Frame& frame = frames[at];
    if (frame.omitted_before() > 0) {
      Add({Kind::kOmitted, at, at, frame.omitted_before()}, steps);
      shown_from = at;
    }
    if (fold_libraries && !frame.in_app() && (of_group || at + 1 < frames.size())) {
      Add({Kind::kLibrary, at, at + 1, uint64_t{1} + frame.repeats()}, steps);
    } else {
      Add({Kind::kFrame, at, at + 1}, steps);
      if (frame.repeats() > 0) Add({Kind::kRepeats, at + 1, at + 1, frame.repeats(), 1}, steps);
    }
    ++at;
  }
  return steps;
}

std::vector<StackStep> FoldBriefly(const v1::Stack& stack, bool fold_libraries,
                                   size_t max_library_frames) {
  if (HasAppFrame(stack)) return FoldStack(stack, fold_libraries, /*of_group=*/true);
  v1::Stack marked = stack;
  std::vector<int> shown = MainFrames(stack);
  shown.resize(std::min(shown.size(), max_library_frames));
  for (const int index : shown) marked.mutable_frames(index)->set_in_app(true);
  return FoldStack(marked, fold_libraries);
}

void LibraryNames::Add(std::string_view module, std::string_view file) {
  const std::string_view name =
      module.empty() ? file.substr(file.rfind('/') + 1) : module.substr(0, module.find('.'));
  if (name.empty() || std::ranges::count(names_, name) > 0) return;
  more_ = names_.size() == kMaxLibraryNames;
  if (!more_) names_.push_back(name);
}

std::string LibraryNames::Describe(uint64_t count, std::string_view noun) const {
  return fmt::format("{}{}{}{}", CountOf(count, noun), names_.empty() ? "" : " in ",
                     fmt::join(names_, ", "), more_ ? " and more" : "");
}

}  // namespace treefall
