// Reads from .eh_frame how to step from a function's frame to its caller's.
#pragma once

#include <cstdint>

namespace treefall::cpp {

// The CFA (canonical frame address) is the caller's stack pointer.
struct UnwindRule {
  enum Kind : uint32_t {
    kUnsupported,   // Only the system's unwinder can step from here. A signal frame is an example.
    kOutermost,     // There is no caller.
    kStackPointer,  // The CFA is the stack pointer plus `cfa_offset`.
    kFramePointer,  // The CFA is the frame pointer plus `cfa_offset`.
    // GCC has realigned the stack. The CFA is stored at the frame pointer plus `cfa_offset`, and
    // the caller's frame pointer is stored at the frame pointer.
    kRealigned,
  };

  Kind kind : 3;
  int32_t cfa_offset : 29;
  // Where the return address and the caller's frame pointer are stored, relative to the CFA.
  // `fp_offset` is 0 if the function leaves the frame pointer unchanged.
  int16_t pc_offset, fp_offset;
};

// Returns the rule for a frame that is waiting for a call to return to `return_address`, which must
// be in a loaded module. Does not allocate.
UnwindRule ReadUnwindRule(uintptr_t return_address);

}  // namespace treefall::cpp
