// Starts child processes that the host program never notices. They send no SIGCHLD, its wait() does
// not find them, no fork handlers run, and its memory is not copied.
#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <string_view>
#include <vector>

namespace treefall::agent {

// Starts `command` in a new session, in "/", with only `environment`, default signal handling and
// none of the host's descriptors, but for standard error if `keeps_stderr`. Returns 0 once the
// program runs, or else an errno. Stores the program's pid in `started` unless that is null.
int LaunchDetached(const std::vector<std::string>& command,
                   const std::vector<std::string>& environment, pid_t* started = nullptr,
                   bool keeps_stderr = false);

// Passes the host's LD_LIBRARY_PATH on to one of the agent's programs. The libraries of a bundle
// are left out, because they are the application's, and may be deleted when the application exits.
void AddLibraryPath(std::string_view program, std::vector<std::string>& environment);

// Runs `work`, which returns 0 or an errno. After EMFILE, runs it again in a child that shares the
// host's memory but none of its descriptors, so that a program that has run out of descriptors can
// still report. `work` may throw only bad_alloc, and must not keep a descriptor open.
int RetryWithFreeDescriptors(const std::function<int()>& work);

}  // namespace treefall::agent
