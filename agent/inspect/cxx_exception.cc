// The layouts are those of the Itanium C++ ABI, sections 2.2 and 2.9.5.
#include "agent/inspect/cxx_exception.h"

#include <cxxabi.h>

#include <algorithm>
#include <cstdlib>
#include <memory>

#include "agent/crash/architecture_code.h"

namespace treefall::inspect {
namespace {

// In both runtimes, the thrown object follows this. libc++abi has two more words in front.
struct ExceptionHeader {
  uint64_t type;  // For libstdc++'s dependent exception, the primary one's object.
  uint64_t destructor, unexpected_handler, terminate_handler, next;
  int32_t handler_count, switch_value;
  uint64_t action_record, language_data, catch_temp, adjusted_pointer;
  uint64_t exception_class;  // Its lowest byte is 1 if std::rethrow_exception threw it.
  uint64_t unwinder_data[3];
};

constexpr uint64_t kGnuExceptionClass = 0x474e'5543'432b'2b00;    // "GNUCC++"
constexpr uint64_t kClangExceptionClass = 0x434c'4e47'432b'2b00;  // "CLNGC++"
constexpr uint64_t kClangHeaderPrefixBytes = 16;

constexpr uint64_t kMaxTlsBlocks = 1024;
constexpr uint64_t kMaxTlsBlockBytes = 64 << 10;
constexpr size_t kMaxMangledTypeBytes = 1024;
constexpr size_t kMaxWhatBytes = 4096;
constexpr int kMaxBasesVisited = 64;

// Returns the thrown object if `address` is the header of an exception that is being handled, or 0.
uint64_t ThrownObjectOf(uint64_t address, Memory& memory) {
  for (const bool is_clang : {false, true}) {
    const uint64_t start = address + (is_clang ? kClangHeaderPrefixBytes : 0);
    const auto header = memory.Read<ExceptionHeader>(start);
    const uint64_t wanted = is_clang ? kClangExceptionClass : kGnuExceptionClass;
    if (!header || (header->exception_class | 1) != (wanted | 1) || header->handler_count == 0)
      continue;
    if (header->exception_class == wanted) return start + sizeof(ExceptionHeader);
    return is_clang ? memory.Word(start - sizeof(uint64_t)) : header->type;
  }
  return 0;
}

// The runtime's thread-local pointer to the header has no symbol, so this searches for it.
uint64_t FindThrownObject(uint64_t thread_pointer, Memory& memory, Modules& modules) {
  uint64_t block_bytes = 0;
  for (const Module& module : modules.all()) {
    const bool may_hold_runtime = module.name().find("c++") != std::string_view::npos ||
                                  !module.name().starts_with("lib") || module.is_executable;
    for (const Elf64_Phdr& segment : module.segments) {
      if (segment.p_type == PT_TLS && may_hold_runtime)
        block_bytes = std::max(block_bytes, std::min(segment.p_memsz, kMaxTlsBlockBytes));
    }
  }
  constexpr uint64_t kEntryBytes = 16;
  const uint64_t table = memory.Word(agent::AddressOfTlsTable(thread_pointer));
  const uint64_t blocks = std::min(memory.Word(table - kEntryBytes), kMaxTlsBlocks);
  // Small offsets come first, because a larger one may lie beyond its block.
  for (uint64_t at = 0; at < block_bytes; at += sizeof(uint64_t)) {
    for (uint64_t i = 1; i <= blocks; ++i) {
      const uint64_t block = memory.Word(table + i * kEntryBytes);
      const uint64_t word = block != 0 ? memory.Word(block + at) : 0;
      if (const uint64_t object = word != 0 ? ThrownObjectOf(word, memory) : 0) return object;
    }
  }
  return 0;
}

std::string MangledNameOf(uint64_t type, Memory& memory) {
  const std::string name = memory.CString(memory.Word(type + 8), kMaxMangledTypeBytes);
  return name.substr(name.starts_with('*') ? 1 : 0);  // GCC marks a type of internal linkage so.
}

// Returns the address of the std::exception within an object of `type`, or 0.
uint64_t FindStdException(uint64_t object, uint64_t type, Memory& memory, int& visits) {
  if (++visits > kMaxBasesVisited) return 0;
  if (MangledNameOf(type, memory) == "St9exception") return object;
  const std::string kind = MangledNameOf(memory.Word(memory.Word(type) - 8), memory);
  if (kind.find("__si_class_type_info") != std::string::npos)
    return FindStdException(object, memory.Word(type + 16), memory, visits);
  if (kind.find("__vmi_class_type_info") == std::string::npos) return 0;
  const uint64_t bases = memory.Read<uint32_t>(type + 20).value_or(0);
  for (uint64_t i = 0; i < bases && visits <= kMaxBasesVisited; ++i) {
    const uint64_t base = type + 24 + 16 * i;
    const auto flags = static_cast<int64_t>(memory.Word(base + 8));
    auto offset = static_cast<uint64_t>(flags >> 8);
    if (const bool is_virtual = (flags & 1) != 0; is_virtual)
      offset = memory.Word(memory.Word(object) + offset);
    if (const uint64_t found = FindStdException(object + offset, memory.Word(base), memory, visits))
      return found;
  }
  return 0;
}

// A core file cannot run what(), so this reads what the method's code would return.
std::string WhatOf(uint64_t exception, Memory& memory) {
  constexpr uint64_t kWhatSlot = 16;  // After the two destructors.
  constexpr size_t kMaxCodeBytes = 64;
  const uint64_t method = memory.Word(memory.Word(exception) + kWhatSlot);
  const auto result = agent::SimpleResultOf(memory.Bytes(method, kMaxCodeBytes), method);
  if (!result) return "";
  return memory.CString(result->is_member ? memory.Word(exception + result->value) : result->value,
                        kMaxWhatBytes);
}

}  // namespace

std::optional<CxxException> ReadCurrentException(uint64_t thread_pointer, Memory& memory,
                                                 Modules& modules) {
  const uint64_t object = FindThrownObject(thread_pointer, memory, modules);
  if (object == 0) return std::nullopt;
  // A core file leaves names and code to the modules' files, which are read only once opened.
  for (Module& module : modules.all()) modules.FileOf(module);
  memory.ClearCache();
  const uint64_t type = memory.Word(object - sizeof(ExceptionHeader));
  const std::string mangled = MangledNameOf(type, memory);
  const std::unique_ptr<char, void (*)(void*)> name(
      abi::__cxa_demangle(mangled.c_str(), nullptr, nullptr, nullptr), std::free);
  int visits = 0;
  const uint64_t exception = FindStdException(object, type, memory, visits);
  return CxxException{name != nullptr ? name.get() : "exception",
                      exception != 0 ? WhatOf(exception, memory) : ""};
}

}  // namespace treefall::inspect
