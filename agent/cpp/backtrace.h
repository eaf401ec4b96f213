// Walks the calling thread's stack, quickly enough to do so at every `throw`.
#pragma once

#include <cstddef>
#include <cstdint>

namespace treefall::cpp {

inline constexpr size_t kMaxBacktraceFrames = 256;

// Return addresses, innermost first.
struct Trace {
  const uintptr_t* begin() const { return addresses; }
  const uintptr_t* end() const { return addresses + size; }

  uintptr_t addresses[kMaxBacktraceFrames];
  size_t size = 0;
};

// Returns the innermost addresses that _Unwind_Backtrace gives, without those in this library. Any
// thread may call this.
Trace Backtrace();

}  // namespace treefall::cpp
