#include "analysis/tree/recursion.h"

#include <algorithm>
#include <limits>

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

}  // namespace treefall
