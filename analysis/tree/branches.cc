#include "analysis/tree/branches.h"

#include <algorithm>
#include <limits>
#include <numeric>
#include <span>
#include <utility>

#include "absl/container/flat_hash_set.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

constexpr size_t kMaxCycleFrames = 32;
constexpr size_t kMinFoldedTurns = 4;

using Cycle = std::vector<uint32_t>;  // The labels of one repetition.

// Consecutive, complete repetitions of a cycle of `period` steps.
struct Run {
  size_t begin;
  size_t end;
  size_t period;
};

std::vector<Run> RunsOf(const StackPath& path, size_t period) {
  const std::vector<PathStep>& steps = path.steps;
  std::vector<Run> runs;
  for (size_t begin = 0; begin + 2 * period <= steps.size();) {
    size_t end = begin + period;
    while (end < steps.size() && steps[end].label == steps[end - period].label &&
           steps[end].omitted_before == 0) {
      ++end;
    }
    if (const size_t turns = (end - begin) / period; turns > 1) {
      runs.push_back({begin, begin + turns * period, period});
      begin = runs.back().end;
    } else {
      begin = end - period + 1;
    }
  }
  return runs;
}

Cycle CycleOf(const StackPath& path, const Run& run) {
  Cycle cycle;
  for (size_t i = 0; i < run.period; ++i) cycle.push_back(path.steps[run.begin + i].label);
  return cycle;
}

// The sender may already have folded the repeats of a single frame.
uint32_t TurnsOf(const StackPath& path, const Run& run) {
  uint64_t turns = 0;
  for (size_t i = run.begin; i < run.end; i += run.period) {
    turns += run.period == 1 ? std::max(path.steps[i].cycle_turns, 1U) : 1;
  }
  return std::min<uint64_t>(turns, std::numeric_limits<uint32_t>::max());
}

void Fold(const std::vector<Run>& runs, StackPath& path) {
  std::vector<PathStep> steps;
  std::vector<uint32_t> moved;
  const auto keep_until = [&](size_t end) {
    while (moved.size() < end) {
      steps.push_back(path.steps[moved.size()]);
      moved.push_back(steps.size() - 1);
    }
  };
  for (const Run& run : runs) {
    keep_until(run.begin + run.period);
    PathStep& first = steps[moved[run.begin]];
    first.cycle_frames = run.period;
    first.cycle_turns = TurnsOf(path, run);
    while (moved.size() < run.end) moved.push_back(moved[moved.size() - run.period]);
  }
  keep_until(path.steps.size());
  path.steps = std::move(steps);
  for (uint32_t& step : path.step_of_frame) step = moved[step];
}

// Folds each recursive cycle of up to 32 frames into one repetition, in linear time.
//
// Up to three repetitions are kept, as in CPython's tracebacks, since they are more often a
// decorator that was applied twice than a recursion. But a cycle that repeats four times in any
// path is folded in all paths, so that all depths share their steps. A fold never spans omitted
// frames.
void FoldRecursion(std::span<StackPath> paths) {
  for (size_t period = 1; period <= kMaxCycleFrames; ++period) {
    absl::flat_hash_set<Cycle> deep;
    for (const StackPath& path : paths) {
      for (const Run& run : RunsOf(path, period)) {
        if (TurnsOf(path, run) >= kMinFoldedTurns) deep.insert(CycleOf(path, run));
      }
      for (const PathStep& step : path.steps) {
        if (period == 1 && step.cycle_turns > 0) deep.insert(Cycle{step.label});
      }
    }
    if (deep.empty()) continue;
    for (StackPath& path : paths) {
      std::vector<Run> runs = RunsOf(path, period);
      std::erase_if(runs, [&](const Run& run) { return !deep.contains(CycleOf(path, run)); });
      if (!runs.empty()) Fold(runs, path);
    }
  }
}

constexpr size_t kMaxSampledTexts = 50;
constexpr size_t kMaxSampledBytes = 500;
// A label is copied into each node that has it.
constexpr size_t kMaxLabelBytes = 2048;
// The work budget for expanding a group again: a constant, plus a multiple of the report's size.
constexpr int64_t kBaseWorkBudget = 10'000;
constexpr int64_t kWorkBudgetFactor = 4;

int64_t WorkOf(const v1::Exception& exception) {
  return int64_t{1} + exception.children_size() + exception.crossings_size();
}

// AnyIO starts every task in the same function, so a crossing moves past AnyIO's frames.
uint32_t FrameOf(const v1::Crossing& crossing, const v1::Stack& stack) {
  int frame = static_cast<int>(std::min<uint32_t>(crossing.frame(), stack.frames_size()));
  if (crossing.kind() == v1::Crossing::KIND_TASK) {
    while (frame + 1 < stack.frames_size() && stack.frames(frame).module().starts_with("anyio.")) {
      ++frame;
    }
  }
  return frame;
}

}  // namespace

void TextSample::Add(std::string_view text) {
  if (more) return;
  std::string kept(text.substr(0, kMaxSampledBytes));
  if (kept.size() < text.size()) {
    const size_t min_size =
        kMaxSampledBytes - 3;  // A character has up to three bytes after its first.
    while (kept.size() > min_size && (text[kept.size()] & 0xc0) == 0x80) kept.pop_back();
    kept += "…";
  }
  if (std::ranges::find(texts, kept) != texts.end()) return;
  more = texts.size() == kMaxSampledTexts;
  if (!more) texts.push_back(std::move(kept));
}

void TextSample::Add(const TextSample& other) {
  for (const std::string& text : other.texts) Add(text);
  more = more || other.more;
}

uint32_t Branches::AddRoot() {
  branches_.emplace_back();
  return branches_.size() - 1;
}

uint32_t Branches::LabelOf(const v1::Frame& frame) {
  const auto line = frame.has_line() ? std::optional(frame.line()) : std::nullopt;
  const auto [known, added] =
      frame_labels_.try_emplace({frame.file(), frame.function(), line}, labels_.size());
  if (added) {
    v1::TreeNode& label = labels_.emplace_back();
    label.set_file(Shorten(frame.file(), kMaxLabelBytes));
    label.set_function(Shorten(frame.function(), kMaxLabelBytes));
    label.set_module(Shorten(frame.module(), kMaxLabelBytes));
    if (line) label.set_line(*line);
  }
  if (frame.in_app()) labels_[known->second].set_in_app(true);
  return known->second;
}

uint32_t Branches::LabelOf(const v1::Exception& exception) {
  const auto [known, added] = exception_labels_.try_emplace(
      {Shorten(exception.type(), kMaxLabelBytes), Shorten(exception.module(), kMaxLabelBytes)},
      labels_.size());
  if (added) {
    labels_.emplace_back().set_type(Shorten(exception.type(), kMaxLabelBytes));
    labels_.back().set_module(Shorten(exception.module(), kMaxLabelBytes));
  }
  return known->second;
}

uint32_t Branches::PathOf(const v1::Stack& stack) {
  std::vector<PathStep> steps;
  for (const v1::Frame& frame : stack.frames()) {
    steps.push_back({LabelOf(frame), frame.omitted_before()});
    if (frame.repeats() == 0) continue;
    steps.back().cycle_frames = 1;
    steps.back().cycle_turns = std::max(frame.repeats(), frame.repeats() + 1);  // Avoids overflow.
  }
  return paths_.try_emplace(std::move(steps), paths_.size()).first->second;
}

std::vector<StackPath> Branches::FoldedPaths() const {
  std::vector<StackPath> paths(paths_.size());
  for (const auto& [steps, index] : paths_) {
    StackPath& path = paths[index];
    path = {steps, std::vector<uint32_t>(steps.size())};
    std::iota(path.step_of_frame.begin(), path.step_of_frame.end(), 0);
  }
  FoldRecursion(paths);
  return paths;
}

Branches::Reader::Reader(const v1::Report& report, Branches& branches)
    : report_(report),
      owner_(branches),
      members_(report),
      paths_(report.stacks_size()),
      expanded_(report.exceptions_size()),
      work_budget_(kBaseWorkBudget) {
  for (const v1::Exception& exception : report.exceptions()) {
    work_budget_ += kWorkBudgetFactor * WorkOf(exception);
  }
}

void Branches::Reader::AddCaptured(uint32_t root, uint64_t weight) {
  if (report_.exceptions().empty()) return;
  uint32_t parent = root;
  for (const v1::Exception& group : report_.enclosing()) parent = AddBranch(parent, group);
  Descend({AddBranch(parent, report_.exceptions(0)), 0, weight});
}

void Branches::Reader::AddGroup(uint32_t root, uint32_t group) {
  Descend({AddBranch(root, report_.exceptions(static_cast<int>(group)), false), group, 1});
}

uint32_t Branches::Reader::AddBranch(uint32_t parent, const v1::Exception& exception,
                                     bool with_frames) {
  const bool raised = with_frames && exception.has_stack();
  const v1::Stack& stack =
      raised ? report_.stacks(static_cast<int>(exception.stack())) : v1::Stack::default_instance();
  std::optional<uint32_t> unraised;
  std::optional<uint32_t>& path = raised ? paths_[exception.stack()] : unraised;
  if (!path) path = owner_.PathOf(stack);
  const uint32_t label = owner_.LabelOf(exception);
  const auto [known, added] =
      owner_.by_key_.try_emplace({parent, *path, label}, owner_.branches_.size());
  if (added) owner_.branches_.push_back({.parent = parent, .path = *path, .label = label});

  Branch& branch = owner_.branches_[known->second];
  branch.messages.Add(exception.message());
  for (const v1::Crossing& crossing : exception.crossings()) {
    TaskStart& start = branch.task_starts[FrameOf(crossing, stack)];
    if (start.kind == v1::Crossing::KIND_UNSPECIFIED) start.kind = crossing.kind();
    if (start.kind == crossing.kind() && !crossing.name().empty()) start.names.Add(crossing.name());
  }
  return known->second;
}

bool Branches::Reader::MayExpand(uint32_t group) {
  if (!expanded_[group]) return expanded_[group] = true;
  if (work_budget_ <= 0) return false;
  for (const uint32_t member : report_.exceptions(static_cast<int>(group)).children()) {
    work_budget_ -= 1 + report_.exceptions(static_cast<int>(member)).crossings_size();
  }
  return true;
}

// Goes breadth first, so that all paths to one exception within a branch merge into one visit.
void Branches::Reader::Descend(Visit top) {
  for (std::vector<Visit> level = {top}; !level.empty();) {
    std::vector<Visit> next;
    absl::flat_hash_map<std::pair<uint32_t, uint32_t>, size_t> planned;
    for (const auto& [branch, index, weight] : level) {
      const v1::Exception& exception = report_.exceptions(static_cast<int>(index));
      const uint64_t leaves = members_.LeavesOf(index);
      const bool open = !exception.children().empty() && leaves > 0 && MayExpand(index);
      const uint64_t own = open ? exception.children_omitted() : std::max<uint64_t>(leaves, 1);
      Branch& here = owner_.branches_[branch];
      here.count = SaturatingAdd(here.count, SaturatingMultiply(own, weight));
      if (owner_.keep_exceptions_) here.exceptions.push_back(index);
      if (!open) continue;
      for (const uint32_t member : exception.children()) {
        if (!members_.Holds(index, member)) continue;
        const auto [known, added] = planned.try_emplace({branch, member}, next.size());
        if (added) {
          next.push_back(
              {AddBranch(branch, report_.exceptions(static_cast<int>(member))), member, 0});
        }
        next[known->second].weight = SaturatingAdd(next[known->second].weight, weight);
      }
    }
    level = std::move(next);
  }
}

}  // namespace treefall
