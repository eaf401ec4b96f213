// Makes an input fail if it takes memory out of proportion to its size.
#pragma once

#include <cstddef>

namespace treefall::fuzz {

// While this object lives, the process aborts at an allocation that brings the heap's growth over a
// fixed allowance plus a multiple of `input_bytes`. It counts every thread. One may live at a time.
class ScopedMemoryLimit {
 public:
  explicit ScopedMemoryLimit(size_t input_bytes);
  ScopedMemoryLimit(const ScopedMemoryLimit&) = delete;
  ScopedMemoryLimit& operator=(const ScopedMemoryLimit&) = delete;
  ~ScopedMemoryLimit();
};

}  // namespace treefall::fuzz
