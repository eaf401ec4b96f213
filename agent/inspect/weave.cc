#include "agent/inspect/weave.h"

#include <algorithm>

namespace treefall::inspect {
namespace {

// For each run, the index of its machine frame; one past the end where it has none.
using Hosts = std::vector<size_t>;

Hosts ByAnchor(const std::vector<MachineFrame>& machine, const std::vector<PythonRun>& runs) {
  Hosts hosts;
  size_t at = 0;
  for (const PythonRun& run : runs) {
    const auto holds = [&](size_t i) {
      return i + 1 < machine.size() && machine[i].sp <= run.anchor &&
             run.anchor < machine[i + 1].sp;
    };
    while (at < machine.size() && !holds(at)) ++at;
    hosts.push_back(at);
  }
  return hosts;
}

Hosts ByName(const std::vector<MachineFrame>& machine, size_t runs,
             absl::FunctionRef<bool(const MachineFrame&)> is_evaluator) {
  Hosts hosts;
  for (size_t at = 0; at < machine.size(); ++at) {
    if (is_evaluator(machine[at])) hosts.push_back(at);
  }
  // The innermost call may not have begun its frame yet, or have ended it.
  if (hosts.size() > runs) hosts.erase(hosts.begin(), hosts.end() - static_cast<ptrdiff_t>(runs));
  hosts.resize(runs, machine.size());
  return hosts;
}

}  // namespace

std::vector<WovenFrame> Weave(const std::vector<MachineFrame>& machine,
                              const std::vector<PythonRun>& runs,
                              absl::FunctionRef<bool(const MachineFrame&)> is_evaluator) {
  Hosts hosts = ByAnchor(machine, runs);
  if (!hosts.empty() && hosts.front() == machine.size()) {
    hosts = ByName(machine, runs.size(), is_evaluator);
  }
  std::vector<WovenFrame> woven;
  size_t run = 0;
  for (size_t at = 0; at <= machine.size(); ++at) {
    for (; run < runs.size() && hosts[run] == at; ++run) {
      for (const PythonFrame& frame : runs[run].frames) woven.push_back({.python = &frame});
    }
    if (at < machine.size()) woven.push_back({.machine = &machine[at]});
  }
  std::ranges::reverse(woven);
  return woven;
}

}  // namespace treefall::inspect
