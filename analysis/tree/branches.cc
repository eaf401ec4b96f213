#include "analysis/tree/branches.h"

#include <algorithm>
#include <limits>
#include <numeric>
#include <utility>

#include "absl/container/flat_hash_set.h"

namespace treefall {
namespace {

constexpr size_t kLongestTurn = 32;
constexpr size_t kLeastTurns = 4;

using Turn = std::vector<uint32_t>;  // Labels.

// Whole turns of `period` steps, one after another.
struct Run {
  size_t begin;
  size_t end;
  size_t period;
};

std::vector<Run> RunsOf(const Path& path, size_t period) {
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

Turn TurnOf(const Path& path, const Run& run) {
  Turn turn;
  for (size_t i = 0; i < run.period; ++i) turn.push_back(path.steps[run.begin + i].label);
  return turn;
}

// A single frame may have been folded by its sender already.
uint32_t TurnsOf(const Path& path, const Run& run) {
  uint64_t turns = 0;
  for (size_t i = run.begin; i < run.end; i += run.period) {
    turns += run.period == 1 ? std::max(path.steps[i].cycle_turns, 1U) : 1;
  }
  return std::min<uint64_t>(turns, std::numeric_limits<uint32_t>::max());
}

void Fold(const std::vector<Run>& runs, Path& path) {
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

constexpr size_t kSampledTexts = 50;
constexpr size_t kSampledBytes = 500;
// What may be spent on groups that were opened before: this much, and a multiple of the report.
constexpr int64_t kSpareWork = 10'000;
constexpr int64_t kSpareWorkForEach = 4;

int64_t WorkOf(const v1::Exception& exception) {
  return int64_t{1} + exception.children_size() + exception.crossings_size();
}

// AnyIO starts every task in one function of its own, where names would tell no task apart.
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

void FoldRecursion(std::span<Path> paths) {
  for (size_t period = 1; period <= kLongestTurn; ++period) {
    absl::flat_hash_set<Turn> deep;
    for (const Path& path : paths) {
      for (const Run& run : RunsOf(path, period)) {
        if (TurnsOf(path, run) >= kLeastTurns) deep.insert(TurnOf(path, run));
      }
      for (const PathStep& step : path.steps) {
        if (period == 1 && step.cycle_turns > 0) deep.insert(Turn{step.label});
      }
    }
    if (deep.empty()) continue;
    for (Path& path : paths) {
      std::vector<Run> runs = RunsOf(path, period);
      std::erase_if(runs, [&](const Run& run) { return !deep.contains(TurnOf(path, run)); });
      if (!runs.empty()) Fold(runs, path);
    }
  }
}

void Sample::Add(std::string_view text) {
  if (more) return;
  std::string kept(text.substr(0, kSampledBytes));
  if (kept.size() < text.size()) {
    const size_t least = kSampledBytes - 3;  // A character has up to three bytes after its first.
    while (kept.size() > least && (text[kept.size()] & 0xc0) == 0x80) kept.pop_back();
    kept += "…";
  }
  if (std::ranges::find(texts, kept) != texts.end()) return;
  more = texts.size() == kSampledTexts;
  if (!more) texts.push_back(std::move(kept));
}

void Sample::Add(const Sample& other) {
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
    label.set_file(frame.file());
    label.set_function(frame.function());
    label.set_module(frame.module());
    if (line) label.set_line(*line);
  }
  if (frame.in_app()) labels_[known->second].set_in_app(true);
  return known->second;
}

uint32_t Branches::LabelOf(const v1::Exception& exception) {
  const auto [known, added] =
      exception_labels_.try_emplace({exception.type(), exception.module()}, labels_.size());
  if (added) {
    labels_.emplace_back().set_type(exception.type());
    labels_.back().set_module(exception.module());
  }
  return known->second;
}

uint32_t Branches::PathOf(const v1::Stack& stack) {
  std::vector<PathStep> steps;
  for (const v1::Frame& frame : stack.frames()) {
    steps.push_back({LabelOf(frame), frame.omitted_before()});
    if (frame.repeats() == 0) continue;
    steps.back().cycle_frames = 1;
    steps.back().cycle_turns = std::max(frame.repeats(), frame.repeats() + 1);  // It may wrap.
  }
  return paths_.try_emplace(std::move(steps), paths_.size()).first->second;
}

std::vector<Path> Branches::FoldedPaths() const {
  std::vector<Path> paths(paths_.size());
  for (const auto& [steps, index] : paths_) {
    Path& path = paths[index];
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
      opened_(report.exceptions_size()),
      spare_work_(kSpareWork) {
  for (const v1::Exception& exception : report.exceptions()) {
    spare_work_ += kSpareWorkForEach * WorkOf(exception);
  }
}

void Branches::Reader::AddCaptured(uint32_t root, uint64_t weight) {
  if (report_.exceptions().empty()) return;
  uint32_t parent = root;
  for (const v1::Exception& group : report_.enclosing()) parent = Hang(parent, group);
  Descend({Hang(parent, report_.exceptions(0)), 0, weight});
}

void Branches::Reader::AddGroup(uint32_t root, uint32_t group) {
  Descend({Hang(root, report_.exceptions(static_cast<int>(group)), false), group, 1});
}

uint32_t Branches::Reader::Hang(uint32_t parent, const v1::Exception& exception, bool with_frames) {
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
    Entry& entry = branch.entries[FrameOf(crossing, stack)];
    if (entry.kind == v1::Crossing::KIND_UNSPECIFIED) entry.kind = crossing.kind();
    if (entry.kind == crossing.kind() && !crossing.name().empty()) entry.names.Add(crossing.name());
  }
  return known->second;
}

bool Branches::Reader::MayOpen(uint32_t group) {
  if (!opened_[group]) return opened_[group] = true;
  if (spare_work_ <= 0) return false;
  for (const uint32_t member : report_.exceptions(static_cast<int>(group)).children()) {
    spare_work_ -= 1 + report_.exceptions(static_cast<int>(member)).crossings_size();
  }
  return true;
}

// Goes a level at a time, so that all the ways to one exception in one branch become one visit.
void Branches::Reader::Descend(Visit top) {
  for (std::vector<Visit> level = {top}; !level.empty();) {
    std::vector<Visit> next;
    absl::flat_hash_map<std::pair<uint32_t, uint32_t>, size_t> planned;
    for (const auto& [branch, index, weight] : level) {
      const v1::Exception& exception = report_.exceptions(static_cast<int>(index));
      const uint64_t leaves = members_.LeavesOf(index);
      const bool open = !exception.children().empty() && leaves > 0 && MayOpen(index);
      const uint64_t own = open ? exception.children_omitted() : std::max<uint64_t>(leaves, 1);
      Branch& here = owner_.branches_[branch];
      here.count = CappedSum(here.count, CappedProduct(own, weight));
      if (owner_.keep_exceptions_) here.exceptions.push_back(index);
      if (!open) continue;
      for (const uint32_t member : exception.children()) {
        if (!members_.Holds(index, member)) continue;
        const auto [known, added] = planned.try_emplace({branch, member}, next.size());
        if (added) {
          next.push_back({Hang(branch, report_.exceptions(static_cast<int>(member))), member, 0});
        }
        next[known->second].weight = CappedSum(next[known->second].weight, weight);
      }
    }
    level = std::move(next);
  }
}

}  // namespace treefall
