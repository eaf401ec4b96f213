// Reads the C++ exception that a thread is handling from memory, for libstdc++ and libc++abi.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "agent/inspect/modules.h"

namespace treefall::inspect {

struct CxxException {
  std::string type;
  // Empty unless it is a std::exception whose what() returns a member or a constant.
  std::string what;
};

// The runtime counts an uncaught exception as handled before it calls std::terminate.
std::optional<CxxException> ReadCurrentException(uint64_t thread_pointer, Memory& memory,
                                                 Modules& modules);

}  // namespace treefall::inspect
