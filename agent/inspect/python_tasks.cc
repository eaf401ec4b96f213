#include "agent/inspect/python_tasks.h"

#include <algorithm>
#include <tuple>

#include "absl/strings/str_cat.h"

namespace treefall::inspect {
namespace {

constexpr size_t kMaxTaskLocals = 5000;  // For all tasks together.

}  // namespace

void GroupTasksAndReadLocals(const PythonReader& python, std::vector<PythonTask>& tasks) {
  using Places = std::vector<std::pair<const v1::Code*, int32_t>>;
  absl::flat_hash_map<Places, size_t> first_by_stack;
  std::vector<size_t> alike(tasks.size());
  std::vector<bool> is_notable(tasks.size());
  Places places;
  for (size_t i = 0; i < tasks.size(); ++i) {
    places.clear();
    for (const PythonFrame& frame : tasks[i].frames) {
      places.emplace_back(frame.code.get(), frame.offset);
    }
    tasks[i].first_alike = first_by_stack.try_emplace(places, i).first->second;
    ++alike[tasks[i].first_alike];
    const v1::Task& task = tasks[i].task;
    if (task.is_running()) is_notable[i] = true;
    if (task.waits_for().has_owner_task()) is_notable[task.waits_for().owner_task()] = true;
  }
  std::vector<std::tuple<bool, bool, size_t, size_t>> order;
  order.reserve(tasks.size());
  for (size_t i = 0; i < tasks.size(); ++i) {
    order.emplace_back(!is_notable[i], tasks[i].first_alike != i, alike[tasks[i].first_alike], i);
  }
  std::ranges::sort(order);
  size_t done = 0;
  for (size_t locals = 0; done < order.size() && locals < kMaxTaskLocals; ++done) {
    PythonTask& task = tasks[std::get<3>(order[done])];
    const size_t added = python.frames.AddLocals(task.frames);
    task.has_locals = added > 0;
    locals += added;
  }
  if (done < tasks.size()) {
    python.target.gaps.push_back(absl::StrCat("locals were read for only ", done, " of the ",
                                              tasks.size(), " tasks, the most unusual first"));
  }
}

size_t FramesPerStack(const std::vector<PythonTask>& tasks, size_t max_frames) {
  std::vector<size_t> sizes;
  for (size_t i = 0; i < tasks.size(); ++i) {
    if (tasks[i].first_alike == i) sizes.push_back(tasks[i].frames.size());
  }
  std::ranges::sort(sizes);
  // Short stacks stay whole, and the others share the rest equally.
  size_t left = max_frames;
  for (size_t i = 0; i < sizes.size(); left -= sizes[i++]) {
    const size_t share = left / (sizes.size() - i);
    if (sizes[i] > share) return std::max<size_t>(share, 1);
  }
  return max_frames;
}

}  // namespace treefall::inspect
