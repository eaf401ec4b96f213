#include "agent/inspect/jit_symbols.h"

#include <sys/stat.h>

#include <algorithm>
#include <fstream>
#include <limits>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "agent/crash/architecture_formats.h"
#include "agent/inspect/proc.h"
#include "analysis/symbols/host_symbols.h"
#include "analysis/symbols/plain_bytes.h"

namespace treefall::inspect {
namespace {

constexpr char kJitBinary[] = "[jit]";

// A process names its map by the pid that it sees, which differs in a container.
std::string PerfMapPath(const Target& target) {
  const std::string pids = target.proc.empty() ? "" : StatusField(target.pid, "NSpid");
  const std::string pid =
      pids.empty() ? absl::StrCat(target.pid) : pids.substr(pids.rfind('\t') + 1);
  return PathUnder(target.Root(), "/tmp/perf-" + pid + ".map");
}

// Whether a perf map's name is that of a stub or a library of V8, the JVM or CPython. CPython's
// entries only repeat the Python frames beside them.
bool IsJitRuntime(std::string_view name) {
  constexpr std::string_view kStarts[] = {
      "py::", "Builtin:", "BytecodeHandler:", "Stub", "Interpreter", "I2C/C2I", "RegExp"};
  constexpr std::string_view kParts[] = {" node:", "/node_modules/", " java.", " jdk.", " sun."};
  // The JVM puts a method's return type first.
  const std::string_view rest = name.substr(std::min(name.find(' '), name.size()));
  const std::string_view place = rest.substr(0, rest.find('('));
  return std::ranges::any_of(kStarts, [&](auto start) { return name.starts_with(start); }) ||
         std::ranges::any_of(kParts, [&](auto part) { return place.find(part) != place.npos; });
}

// A JIT compiler registers an object file in which only the sections have their addresses. This
// does the rest of a linker's work, on the symbols and the debug information.
void RelocateObject(std::string& image) {
  const auto header = PlainAt<Elf64_Ehdr>(image, 0);
  if (!header || header->e_type != ET_REL) return;
  const auto section = [&](uint64_t index) {
    const auto found = PlainAt<Elf64_Shdr>(image, header->e_shoff + index * sizeof(Elf64_Shdr));
    return index < header->e_shnum ? found.value_or(Elf64_Shdr{}) : Elf64_Shdr{};
  };
  const auto address_of = [&](const Elf64_Sym& symbol) {
    const Elf64_Shdr home = section(symbol.st_shndx);
    return symbol.st_value + ((home.sh_flags & SHF_ALLOC) != 0 ? home.sh_addr : 0);
  };
  const auto put = [&](uint64_t at, uint64_t value, size_t size) {
    if (SliceOf(image, at, size).size() == size) BytesOfPlain(value).copy(&image[at], size);
  };
  // Both kinds of entry have this size. The sections of a real file do not overlap.
  static_assert(sizeof(Elf64_Rela) == sizeof(Elf64_Sym));
  size_t budget = image.size() / sizeof(Elf64_Sym);
  for (const uint32_t type : {SHT_RELA, SHT_SYMTAB}) {
    for (uint64_t index = 0; index < header->e_shnum; ++index) {
      const Elf64_Shdr table = section(index);
      for (uint64_t i = 0; table.sh_type == type && i < table.sh_size / sizeof(Elf64_Sym); ++i) {
        if (budget-- == 0) return;
        const uint64_t at = table.sh_offset + i * sizeof(Elf64_Sym);
        if (type == SHT_SYMTAB) {
          const auto symbol = PlainAt<Elf64_Sym>(image, at).value_or(Elf64_Sym{});
          put(at + offsetof(Elf64_Sym, st_value), address_of(symbol), sizeof symbol.st_value);
          continue;
        }
        const auto entry = PlainAt<Elf64_Rela>(image, at).value_or(Elf64_Rela{});
        const auto symbol =
            PlainAt<Elf64_Sym>(image, section(table.sh_link).sh_offset +
                                          ELF64_R_SYM(entry.r_info) * sizeof(Elf64_Sym));
        put(section(table.sh_info).sh_offset + entry.r_offset,
            address_of(symbol.value_or(Elf64_Sym{})) + entry.r_addend,
            agent::AbsoluteRelocationBytes(ELF64_R_TYPE(entry.r_info)));
      }
    }
  }
}

}  // namespace

void JitSymbols::Load(Target& target, Modules& modules) {
  std::erase_if(locations_, [&](const auto& each) {
    const Mapping* mapping = MappingAt(target, each.first);
    return mapping == nullptr || !mapping->may_execute;
  });
  if (locations_.empty()) return;
  ReadPerfMap(target);
  if (std::ranges::none_of(locations_, [](const auto& each) { return each.second.empty(); }))
    return;
  for (Module& module : modules.all()) {
    const ElfFile* file = modules.FileOf(module);
    const auto descriptor = file ? AddressOfSymbol(*file, "__jit_debug_descriptor") : std::nullopt;
    if (descriptor) ReadRegisteredFiles(target.memory, module.bias + *descriptor);
  }
}

// Each line is "START SIZE NAME", in hexadecimal. Code moves, so a later line replaces an earlier.
void JitSymbols::ReadPerfMap(const Target& target) {
  const std::string path = PerfMapPath(target);
  struct stat status{};
  if (stat(path.c_str(), &status) != 0 || !S_ISREG(status.st_mode)) return;
  // A map that is older than a live process belongs to an earlier one that had its pid.
  if (!target.proc.empty() && status.st_mtime + 1 < target.loaded_before_nanos / 1'000'000'000)
    return;
  std::ifstream map(path);
  for (char line[2048]; map.getline(line, sizeof line) || map.gcount() > 0;) {
    if (map.fail()) {  // The line is longer, and its start is enough.
      map.clear();
      map.ignore(std::numeric_limits<std::streamsize>::max(), '\n');
    }
    const std::vector<absl::string_view> fields = absl::StrSplit(line, absl::MaxSplits(' ', 2));
    uint64_t start = 0, size = 0;
    if (fields.size() < 3 || !absl::SimpleHexAtoi(fields[0], &start) ||
        !absl::SimpleHexAtoi(fields[1], &size)) {
      continue;
    }
    for (auto at = locations_.lower_bound(start);
         at != locations_.end() && at->first - start < size; ++at) {
      at->second = {{.function = std::string(fields[2])}};
    }
  }
}

// See "JIT Compilation Interface" in gdb's manual.
void JitSymbols::ReadRegisteredFiles(Memory& memory, uint64_t descriptor) {
  struct Entry {
    uint64_t next, previous, image, size;
  };
  constexpr uint64_t kFirstEntryOffset = 16, kMinCost = 1024;
  uint64_t budget = uint64_t{256} << 20;  // This also ends a list that has a cycle.
  auto entry = memory.Read<Entry>(memory.Word(descriptor + kFirstEntryOffset));
  for (; entry && std::max(entry->size, kMinCost) <= budget;
       entry = memory.Read<Entry>(entry->next)) {
    budget -= std::max(entry->size, kMinCost);
    if (memory.Bytes(entry->image, SELFMAG) != ELFMAG) continue;
    std::string image = memory.Bytes(entry->image, entry->size);
    RelocateObject(image);
    std::optional<ElfFile> file = ElfFile::OfImage(std::move(image));
    if (!file) continue;
    std::vector<ElfFile> files;
    files.push_back(*std::move(file));
    const Symbols symbols(std::move(files), [](const std::string&) { return std::nullopt; });
    for (auto& [address, locations] : locations_) {
      if (!locations.empty()) continue;
      if (auto found = symbols.At(address); !found.front().function.empty()) locations = found;
    }
  }
}

std::vector<v1::Frame> JitSymbols::Symbolize(v1::Frame frame) const {
  const auto found = locations_.find(LookupAddressOf(frame));
  if (found == locations_.end() || found->second.empty()) return SymbolizeFrame(frame, nullptr);
  frame.mutable_native()->set_binary(kJitBinary);
  frame.mutable_native()->set_in_app(!IsJitRuntime(found->second.front().function));
  return FramesAtLocations(frame, found->second);
}

}  // namespace treefall::inspect
