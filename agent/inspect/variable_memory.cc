#include "agent/inspect/variable_memory.h"

#include <algorithm>
#include <cstring>

#include "absl/container/flat_hash_set.h"
#include "agent/crash/inspector_protocol.h"

namespace treefall::inspect {
namespace {

constexpr size_t kMaxCopiedPages = 4096;
constexpr size_t kMaxCopiedObjects = 20'000;
// A function may use memory below its stack pointer, and its arguments may be in its caller's
// frame.
constexpr uint64_t kFrameMarginBytes = 256;
constexpr uint64_t kFrameEndBytes = uint64_t{32} << 10;  // A large frame keeps only its two ends.
constexpr uint64_t kPointeeBytes = 1024;
constexpr uint64_t kStaticDataBytes = uint64_t{64} << 10;

bool IsConstantMemory(uint64_t address, Modules& modules) {
  const Module* module = modules.At(address);
  return module != nullptr && std::ranges::any_of(module->segments, [&](const Elf64_Phdr& each) {
           return each.p_type == PT_LOAD && (each.p_flags & PF_W) == 0 &&
                  address - module->bias - each.p_vaddr < each.p_memsz;
         });
}

class PageCopier {
 public:
  PageCopier(Target& target, Modules& modules) : target_(target), modules_(modules) {}

  CopiedPages Run(const std::vector<NativeStack>& frames) && {
    absl::flat_hash_set<const Module*> modules;
    for (const NativeStack stack : frames) {
      AddFrame(stack[0]);
      modules.insert(modules_.At(stack[0].instruction()));
    }
    for (const Module* module : modules) {
      for (const Elf64_Phdr& segment : module->segments) {
        if (segment.p_type == PT_LOAD && (segment.p_flags & PF_W) != 0)
          Copy(module->bias + segment.p_vaddr, std::min(segment.p_memsz, kStaticDataBytes), false);
      }
    }
    for (const bool follows : {true, false}) {
      for (const uint64_t object : std::exchange(pointers_, {}))
        Copy(object, kPointeeBytes, follows);
    }
    return std::move(pages_);
  }

 private:
  void AddFrame(const NativeFrame& frame) {
    for (size_t number = 0; number < std::size(Registers::kNames); ++number) {
      AddPointer(frame.Register(number).value_or(0));
    }
    const uint64_t size = (frame.cfa > frame.sp ? frame.cfa - frame.sp : 0) + 2 * kFrameMarginBytes;
    const uint64_t start = frame.sp - kFrameMarginBytes;
    Copy(start, std::min(size, kFrameEndBytes), true);
    if (size > kFrameEndBytes) Copy(start + size - kFrameEndBytes, kFrameEndBytes, true);
  }

  void AddPointer(uint64_t word) {
    if (word < agent::kPageBytes || seen_.size() >= kMaxCopiedObjects) return;
    const Mapping* mapping = MappingAt(target_, word);
    if (mapping == nullptr || IsConstantMemory(word, modules_)) return;
    // Reading a device's memory may have an effect.
    const std::string& path = mapping->path;
    if (path.starts_with("/dev/") && !path.starts_with("/dev/shm/") && path != "/dev/zero") return;
    if (seen_.insert(word).second) pointers_.push_back(word);
  }

  void Copy(uint64_t start, uint64_t size, bool follows_pointers) {
    uint64_t word = 0;
    for (uint64_t at = start - start % sizeof word; at < start + size;) {
      const uint64_t first = at - at % agent::kPageBytes;
      if (pages_.size() >= kMaxCopiedPages && !pages_.contains(first)) return;
      const auto [page, is_new] = pages_.try_emplace(first);
      if (is_new) page->second = target_.memory.Bytes(first, agent::kPageBytes);
      const uint64_t end = std::min(start + size, first + page->second.size());
      for (; follows_pointers && at < end; at += sizeof word) {
        std::memcpy(&word, &page->second[at - first], sizeof word);
        AddPointer(word);
      }
      at = first + agent::kPageBytes;
      if (at == 0) return;
    }
  }

  Target& target_;
  Modules& modules_;
  CopiedPages pages_;
  std::vector<uint64_t> pointers_;  // Those whose memory has yet to be copied.
  absl::flat_hash_set<uint64_t> seen_;
};

}  // namespace

CopiedPages CopyVariableMemory(const std::vector<NativeStack>& frames, Target& target,
                               Modules& modules) {
  return PageCopier(target, modules).Run(frames);
}

variables::MemoryReader ReaderOfCopy(const CopiedPages& pages, Target& target, Modules& modules) {
  return [&](uint64_t address, size_t size) {
    if (IsConstantMemory(address, modules)) return target.memory.Bytes(address, size);
    std::string bytes;
    while (bytes.size() < size) {
      const uint64_t at = address + bytes.size();
      const auto page = pages.find(at - at % agent::kPageBytes);
      if (page == pages.end() || page->second.empty()) break;
      bytes.append(page->second, at % agent::kPageBytes, size - bytes.size());
    }
    return bytes;
  };
}

}  // namespace treefall::inspect
