// Walks the calling thread's stack, quickly enough to do so at every `throw`.
#pragma once

#include <cstdint>
#include <vector>

namespace treefall::cpp {

// Returns the calling thread's innermost 256 return addresses, innermost first, without those in
// this library. They are the addresses that _Unwind_Backtrace gives. Any thread may call this.
std::vector<uintptr_t> Backtrace();

}  // namespace treefall::cpp
