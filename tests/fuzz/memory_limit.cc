#include "tests/fuzz/memory_limit.h"

#include <malloc.h>

#include <atomic>
#include <cinttypes>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <new>

#ifdef __has_feature
#if __has_feature(address_sanitizer) || __has_feature(thread_sanitizer)
#include <sanitizer/allocator_interface.h>
#define TREEFALL_HAS_MALLOC_HOOKS
#endif
#endif

namespace treefall::fuzz {
namespace {

// This covers a new store, and the fixed budgets for copied frames and rendered text.
constexpr int64_t kAllowanceBytes = int64_t{32} << 20;
// Two bytes of input can become a frame, which is then copied a few times.
constexpr int64_t kBytesPerInputByte = 1024;

std::atomic<int64_t> heap_growth = 0;
std::atomic<int64_t> max_heap_growth = INT64_MAX;

void CountAllocation(size_t bytes) {
  const int64_t grown = heap_growth += static_cast<int64_t>(bytes);
  if (grown <= max_heap_growth) return;
  std::fprintf(stderr, "the input takes more memory than its limit of %" PRId64 " bytes\n",
               max_heap_growth.exchange(INT64_MAX));
  std::abort();
}

void CountRelease(size_t bytes) { heap_growth -= static_cast<int64_t>(bytes); }

}  // namespace

ScopedMemoryLimit::ScopedMemoryLimit(size_t input_bytes) {
#ifdef TREEFALL_HAS_MALLOC_HOOKS
  [[maybe_unused]] static const int installed = __sanitizer_install_malloc_and_free_hooks(
      [](const volatile void*, size_t bytes) { CountAllocation(bytes); },
      [](const volatile void* block) {
        if (__sanitizer_get_ownership(block) != 0)
          CountRelease(__sanitizer_get_allocated_size(block));
      });
#endif
  heap_growth = 0;
  max_heap_growth = kAllowanceBytes + kBytesPerInputByte * static_cast<int64_t>(input_bytes);
}

ScopedMemoryLimit::~ScopedMemoryLimit() { max_heap_growth = INT64_MAX; }

}  // namespace treefall::fuzz

// Without a sanitizer, only C++ allocations are counted. The other forms of `new` call these.
#ifndef TREEFALL_HAS_MALLOC_HOOKS
[[gnu::visibility("default")]] void* operator new(size_t bytes) {
  void* block = std::malloc(bytes);
  treefall::fuzz::CountAllocation(block != nullptr ? malloc_usable_size(block) : bytes);
  if (block == nullptr) throw std::bad_alloc();
  return block;
}

[[gnu::visibility("default")]] void operator delete(void* block) noexcept {
  treefall::fuzz::CountRelease(malloc_usable_size(block));
  std::free(block);
}

[[gnu::visibility("default")]] void operator delete(void* block, size_t) noexcept {
  operator delete(block);
}
#endif
