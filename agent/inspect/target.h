// A process as the inspector sees it, whether it is alive, has just crashed, or is a core file.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "agent/crash/architecture.h"
#include "agent/inspect/memory.h"

namespace treefall::inspect {

using agent::Registers;

struct Mapping {
  uint64_t start = 0;
  uint64_t end = 0;
  uint64_t offset = 0;
  std::string path;  // Empty, or such as "[vdso]", where it is of no file.
  bool may_execute = false;
  bool is_deleted = false;
};

struct ThreadState {
  pid_t id = 0;
  std::string name;
  std::optional<Registers> registers;  // Absent where it could not be stopped.
};

struct Target {
  pid_t pid = 0;
  // Its folder in /proc. Empty for a core file.
  std::string proc;
  // The path of its program in `mappings`, and a file that the user gave for that.
  std::string executable;
  std::string given_executable;
  // A source file that was touched from then on may not be what it loaded.
  int64_t loaded_before_nanos = 0;
  std::vector<Mapping> mappings;  // In order.
  std::vector<ThreadState> threads;
  Memory memory;
  // What is missing, and why.
  std::vector<std::string> gaps;

  // Where its paths start on this host.
  std::string Root() const { return proc.empty() ? "" : proc + "/root"; }
};

}  // namespace treefall::inspect
