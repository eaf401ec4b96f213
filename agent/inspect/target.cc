
#include "agent/inspect/target.h"

#include "agent/crash/inspector_protocol.h"

namespace treefall::inspect {

using agent::kPageBytes;

std::string Memory::Bytes(uint64_t address, size_t size) {
  std::string bytes(size, '\0');
  bytes.resize(Copy(address, bytes.data(), size));
  return bytes;
}

std::string Memory::CString(uint64_t address, size_t max_bytes) {
  std::string text;
  for (char c = 0; text.size() < max_bytes && Copy(address + text.size(), &c, 1) == 1 && c != 0;) {
    text += c;
  }
  return text;
}

size_t Memory::Copy(uint64_t address, char* out, size_t size) {
  constexpr size_t kMaxCachedPages = 16'384;
  size_t done = 0;
  while (done < size && reader_) {
    const uint64_t within = (address + done) % kPageBytes;
    const uint64_t start = address + done - within;
    if (pages_.size() > kMaxCachedPages) pages_.clear();
    const auto [known, is_new] = pages_.try_emplace(start);
    std::string& page = known->second;
    if (is_new) {
      std::string read(kPageBytes, '\0');
      if (reader_(start, read.data()) || (fallback_ && fallback_(start, read.data()))) {
        page = std::move(read);
      }
    }
    if (page.empty()) break;
    done += page.copy(out + done, size - done, within);
  }
  return done;
}

std::optional<Registers> ReadSignalContext(Memory& memory, uint64_t address,
                                           uint64_t thread_pointer) {
  const auto context = memory.Read<mcontext_t>(address);
  if (!context) return std::nullopt;
  Registers registers = Registers::Of(*context, thread_pointer);
  const auto saved = memory.Read<agent::FloatRegisters>(agent::FloatRegistersOf(*context));
  if (saved) registers.SetVectors(*saved);
  return registers;
}

}  // namespace treefall::inspect
