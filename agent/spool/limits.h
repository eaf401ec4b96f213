#pragma once

#include <sys/resource.h>

#include <initializer_list>

namespace treefall::spool {

// For a program that an agent starts: it inherits limits that were meant for the application.
inline void RaiseSoftLimits() {
  for (const auto resource : {RLIMIT_NOFILE, RLIMIT_AS, RLIMIT_DATA}) {
    rlimit limit{};
    getrlimit(resource, &limit);
    limit.rlim_cur = limit.rlim_max;
    setrlimit(resource, &limit);
  }
}

}  // namespace treefall::spool
