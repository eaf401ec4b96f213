// Reads the state of a live process from /proc.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "agent/inspect/target.h"

namespace treefall::inspect {

// Fills in everything except the mappings, the memory and the threads' registers.
Target TargetOfProcess(pid_t pid);

// Parses the text of /proc/PID/maps.
std::vector<Mapping> ParseMappings(std::string_view text);

// Sets the mapping's path, removing the " (deleted)" suffix that /proc and core files both use.
void SetPath(std::string_view path, Mapping& mapping);

std::vector<ThreadState> ListThreads(pid_t pid);

// What /proc/PID/stat says.
struct ProcessState {
  std::string name;
  char state;
  pid_t parent;
  bool is_forked_without_exec;
  uint64_t start_ticks;
  int wait_status;  // Of a zombie.
};
std::optional<ProcessState> StateOf(pid_t pid);

// Returns 0 if there is no such process.
pid_t ParentOf(pid_t pid);

// Whether a process of this name is Treefall's CLI, or one that its agents start.
bool IsHelperName(std::string_view name);

// Maps each child of a process to the thread that is its parent. Fast, but empty if the kernel was
// built without CONFIG_PROC_CHILDREN.
std::map<pid_t, pid_t> ListChildren(pid_t pid);

// Returns the processes below `pid`, each before its children, but not Treefall's own.
std::vector<pid_t> ListDescendants(pid_t pid);

// Returns a field of /proc/PID/status, such as "TracerPid", or "" if there is no such field.
std::string StatusField(pid_t pid, std::string_view name);

// Whether a thread has exited, even if its parent has not yet waited for it.
bool HasEnded(pid_t thread);

// Both return "" if the file cannot be read.
std::string ReadAll(int fd);
std::string ReadAll(const std::string& path);

}  // namespace treefall::inspect
