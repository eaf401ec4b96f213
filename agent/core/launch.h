// Child processes that the host never notices: no SIGCHLD, nothing for its wait() to find, no
// fork handlers run and no copy made of its memory.
#pragma once

#include <sys/types.h>

#include <functional>
#include <string>
#include <vector>

namespace treefall::agent {

// Starts `command` in a session of its own, in "/", with `environment` alone, default signal
// handling and none of the host's descriptors. Returns 0 once it runs, or else an errno.
int LaunchDetached(const std::vector<std::string>& command,
                   const std::vector<std::string>& environment, pid_t* started = nullptr);

// Runs `work`, which returns 0 or an errno. If that is EMFILE, runs it again in a child that shares
// the host's memory but none of its descriptors: a program that has run out of them needs its
// report most. `work` must not throw anything but bad_alloc, nor keep a descriptor open.
int WithDescriptors(const std::function<int()>& work);

}  // namespace treefall::agent
