// Recognises and writes short sequences of machine code, which depend on the processor.
#pragma once

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string_view>

namespace treefall::agent {

// Removes an instruction, given as its bytes, from the start of `code`.
inline bool SkipCode(std::string_view& code, std::string_view instruction) {
  if (!code.starts_with(instruction)) return false;
  code.remove_prefix(instruction.size());
  return true;
}

inline constexpr std::string_view kEndBranch = "\xf3\x0f\x1e\xfa";

// Maps a writable page a little below the page `near`. Returns null if none is free.
inline char* MapPageBelow(char* near) {
  constexpr uintptr_t kStep = uintptr_t{1} << 20, kMaxDistance = uintptr_t{1} << 30;
  const uintptr_t limit = std::min(kMaxDistance, reinterpret_cast<uintptr_t>(near));
  for (uintptr_t distance = kStep; distance < limit; distance += kStep) {
    void* page = mmap(near - distance, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (page == near - distance) return near - distance;
    if (page != MAP_FAILED) munmap(page, 1);
  }
  return nullptr;
}

// If `function` only returns, and has room for a short jump, makes it jump to `target`.
inline bool ReplaceEmptyFunction(void* function, void* target) {
  constexpr size_t kAlignment = 16;
  const auto address = reinterpret_cast<uintptr_t>(function);
  if (address % kAlignment != 0) return false;
  char* const start = static_cast<char*>(function);
  std::string_view code(start, kAlignment);
  const bool has_room = SkipCode(code, kEndBranch);
  // Otherwise, after `ret` must come the first byte of a `nop` or an `int3`.
  if (!SkipCode(code, "\xc3") ||
      (!has_room && std::string_view("\x90\x66\x0f\xcc").find(code[0]) == code.npos)) {
    return false;
  }
  char* const page = start - address % getpagesize();
  char* const trampoline = MapPageBelow(page);
  if (trampoline == nullptr) return false;
  char far_jump[] = "\x48\xb8________\xff\xe0";  // movabs $target, %rax; jmp *%rax
  std::memcpy(far_jump + 2, static_cast<void*>(&target), sizeof target);
  std::memcpy(trampoline, far_jump, sizeof far_jump - 1);
  if (mprotect(trampoline, 1, PROT_READ | PROT_EXEC) != 0 ||
      mprotect(page, 1, PROT_READ | PROT_WRITE | PROT_EXEC) != 0) {
    return false;
  }
  const auto distance = static_cast<int32_t>(trampoline - (start + 5));
  start[0] = '\xe9';  // jmp trampoline
  std::memcpy(start + 1, &distance, sizeof distance);
  mprotect(page, 1, PROT_READ | PROT_EXEC);
  return true;
}

// What a method returns, if it is either a constant address or a pointer that its object holds.
struct SimpleResult {
  bool is_member;
  uint64_t value;  // The address, or the member's offset.
};

// `code` is the start of a method without arguments, which lies at `address`. A member may also be
// passed to a function whose result is returned, as in an unoptimised `return text_.c_str()`.
inline std::optional<SimpleResult> SimpleResultOf(std::string_view code, uint64_t address) {
  const char* const start = code.data();
  const auto take = [&](size_t size) -> uint64_t {
    int32_t number = 0;
    code.remove_prefix(code.copy(reinterpret_cast<char*>(&number), size));
    return static_cast<int64_t>(number);
  };
  const auto returns = [&] { return SkipCode(code, "\x5d\xc3") || SkipCode(code, "\xc3"); };
  SkipCode(code, kEndBranch);
  SkipCode(code, "\x55\x48\x89\xe5");  // push %rbp; mov %rsp,%rbp
  SkipCode(code, "\x48\x83\xec\x10");  // sub $16,%rsp
  SkipCode(code, "\x48\x89\x7d\xf8");  // mov %rdi,-8(%rbp)
  const bool is_reloaded = SkipCode(code, "\x48\x8b\x45\xf8") || SkipCode(code, "\x48\x8b\x7d\xf8");
  SimpleResult result{};
  if (SkipCode(code, "\x48\x8d\x05")) {  // lea offset(%rip),%rax
    result.value = take(4);
    result.value += address + (code.data() - start);
  } else if (SkipCode(code, "\xb8")) {  // mov $address,%eax
    result.value = take(4);
  } else if (SkipCode(code, is_reloaded ? "\x48\x8b\x40" : "\x48\x8b\x47")) {  // mov offset(this)
    result = {true, take(1)};
  } else if (is_reloaded && (SkipCode(code, "\x48\x83\xc0") || SkipCode(code, "\x48\x83\xc7"))) {
    result = {true, take(1)};        // add $offset,this
    SkipCode(code, "\x48\x89\xc7");  // mov %rax,%rdi
    if (!SkipCode(code, "\xe8")) return std::nullopt;
    take(4);
    return SkipCode(code, "\xc9\xc3") || SkipCode(code, "\x48\x83\xc4\x10\x5d\xc3")
               ? std::optional(result)
               : std::nullopt;
  } else {
    return std::nullopt;
  }
  return returns() ? std::optional(result) : std::nullopt;
}

// The address of the pointer to a thread's table of thread-local blocks, glibc's `dtv`.
constexpr uint64_t AddressOfTlsTable(uint64_t thread_pointer) { return thread_pointer + 8; }

}  // namespace treefall::agent
