// What /proc tells of a process.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "agent/inspect/target.h"

namespace treefall::inspect {

// All but its mappings, its memory and its threads' registers.
Target TargetOfProcess(pid_t pid);

// From the text of /proc/PID/maps.
std::vector<Mapping> ParseMappings(std::string_view text);

// A core file and /proc mark a path alike.
void SetPath(std::string_view path, Mapping& mapping);

std::vector<ThreadState> ListThreads(pid_t pid);

// A line of /proc/PID/status, such as "TracerPid". Empty if there is none.
std::string StatusOf(pid_t pid, std::string_view name);

// Empty if it cannot be read.
std::string ReadAll(int fd);
std::string ReadAll(const std::string& path);

}  // namespace treefall::inspect
