#include "agent/inspect/modules.h"

#include <algorithm>
#include <cstring>
#include <utility>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "agent/core/build_id.h"
#include "agent/crash/inspector_protocol.h"
#include "analysis/symbols/host_symbols.h"

namespace treefall::inspect {
namespace {

using agent::kPageBytes;

constexpr uint64_t kMaxImageBytes = uint64_t{512} << 20;

template <typename Plain>
std::optional<Plain> ReadAt(std::string_view bytes, uint64_t at) {
  if (at > bytes.size() || bytes.size() - at < sizeof(Plain)) return std::nullopt;
  Plain value;
  std::memcpy(&value, bytes.data() + at, sizeof value);
  return value;
}

// Returns the program headers, or none unless `start` begins an ELF file for this processor.
std::vector<Elf64_Phdr> SegmentsOf(std::string_view start) {
  const auto header = ReadAt<Elf64_Ehdr>(start, 0);
  if (!header || !start.starts_with(ELFMAG) || header->e_machine != agent::kElfMachine) return {};
  std::vector<Elf64_Phdr> segments;
  for (uint64_t i = 0; i < header->e_phnum; ++i) {
    const auto segment = ReadAt<Elf64_Phdr>(start, header->e_phoff + i * sizeof(Elf64_Phdr));
    if (!segment) break;
    segments.push_back(*segment);
  }
  return segments;
}

}  // namespace

const Mapping* MappingAt(const Target& target, uint64_t address) {
  const auto after = std::ranges::upper_bound(target.mappings, address, {}, &Mapping::start);
  return after != target.mappings.begin() && address < after[-1].end ? &after[-1] : nullptr;
}

Modules::Modules(Target& target) : target_(target) {
  for (const Mapping& mapping : target.mappings) {
    const bool is_file = mapping.path.starts_with('/') && !mapping.path.starts_with("/dev/");
    if (mapping.offset != 0 || (!is_file && mapping.path != "[vdso]") ||
        (!modules_.empty() && mapping.start < modules_.back().end)) {
      continue;
    }
    if (std::optional<Module> module = ModuleAt(mapping)) modules_.push_back(*std::move(module));
  }
  // A core file omits the pages that are unchanged from their files.
  target.memory.SetFallback([this](uint64_t at, char* page) { return ReadFromFile(at, page); });
  target.memory.ClearCache();
}

Modules::~Modules() { target_.memory.SetFallback(nullptr); }

std::optional<Module> Modules::ModuleAt(const Mapping& mapping) {
  Module module{.first = mapping, .is_executable = mapping.path == target_.executable};
  std::string start = target_.memory.Bytes(mapping.start, kPageBytes);
  for (const std::string& path :
       start.empty() ? CandidatePaths(mapping) : std::vector<std::string>()) {
    const absl::StatusOr<ElfFile> file = ElfFile::Open(path);
    if (start.empty() && file.ok()) start = file->bytes().substr(0, kPageBytes);
  }
  module.segments = SegmentsOf(start);
  const auto first = std::ranges::find(module.segments, uint32_t{PT_LOAD}, &Elf64_Phdr::p_type);
  if (first == module.segments.end()) return std::nullopt;
  module.bias = mapping.start - (first->p_vaddr - first->p_offset);
  for (const Elf64_Phdr& segment : module.segments) {
    const uint64_t address = module.bias + segment.p_vaddr;
    if (segment.p_type == PT_NOTE && module.build_id.empty()) {
      const std::string notes =
          target_.memory.Bytes(address, std::min(segment.p_filesz, kPageBytes));
      module.build_id = agent::BuildIdFromNotes(notes, segment.p_align);
    }
    if (segment.p_type != PT_LOAD) continue;
    module.end = std::max(module.end, address + segment.p_memsz);
    // If its code is not executable, the file was mapped only to be read and is not a module.
    const Mapping* code = MappingAt(target_, address);
    if ((segment.p_flags & PF_X) != 0 && (code == nullptr || !code->may_execute)) return {};
  }
  if (module.end <= mapping.start) return std::nullopt;
  return module;
}

Module* Modules::At(uint64_t address) {
  const auto after = std::ranges::upper_bound(modules_, address, {},
                                              [](const Module& each) { return each.first.start; });
  return after != modules_.begin() && address < after[-1].end ? &after[-1] : nullptr;
}

std::vector<std::string> Modules::CandidatePaths(const Mapping& mapping) const {
  const bool is_executable = mapping.path == target_.executable;
  if (!mapping.path.starts_with('/')) return {};
  if (is_executable && !target_.given_executable.empty()) return {target_.given_executable};
  if (target_.proc.empty()) return {mapping.path};
  // The first path opens the exact file that is mapped, even if it has been deleted.
  return {is_executable ? target_.proc + "/exe"
                        : absl::StrCat(target_.proc, "/map_files/", absl::Hex(mapping.start), "-",
                                       absl::Hex(mapping.end)),
          target_.Root() + mapping.path};
}

const ElfFile* Modules::FileOf(Module& module) {
  if (std::exchange(module.is_opened, true)) return module.file ? &*module.file : nullptr;
  std::string problem;
  for (const std::string& path : CandidatePaths(module.first)) {
    absl::StatusOr<ElfFile> file = ElfFile::Open(path);
    const bool is_by_name = path.ends_with(module.first.path);
    if (!file.ok()) {
      problem = std::string(file.status().message());
    } else if (!module.build_id.empty() && file->BuildId() != module.build_id) {
      problem = absl::StrCat(is_by_name ? module.first.path : path, " has build id ",
                             absl::BytesToHexString(file->BuildId()), ", and what ran had ",
                             absl::BytesToHexString(module.build_id));
    } else if (module.build_id.empty() && module.first.is_deleted && is_by_name) {
      problem = module.first.path + " was replaced";
    } else {
      return &module.file.emplace(*std::move(file));
    }
  }
  if (!problem.empty()) target_.gaps.push_back(problem + ", so that file was not used");
  module.is_from_memory = true;
  module.file = ImageOf(module);
  return module.file ? &*module.file : nullptr;
}

std::optional<ElfFile> Modules::ImageOf(const Module& module) {
  // The vDSO is mapped whole, section headers and all.
  if (module.first.path == "[vdso]") {
    const uint64_t size = std::min(module.first.end - module.first.start, kMaxImageBytes);
    return ElfFile::OfImage(target_.memory.Bytes(module.first.start, size));
  }
  const auto is_unwind_table = [](const Elf64_Phdr& s) { return s.p_type == PT_GNU_EH_FRAME; };
  const auto table = std::ranges::find_if(module.segments, is_unwind_table);
  if (table == module.segments.end()) return std::nullopt;
  std::string image;
  for (const Elf64_Phdr& segment : module.segments) {
    const bool has_table = table->p_vaddr - segment.p_vaddr < segment.p_filesz;
    if (segment.p_type != PT_LOAD || (segment.p_offset != 0 && !has_table)) continue;
    if (std::max(segment.p_offset, segment.p_filesz) > kMaxImageBytes) return std::nullopt;
    const std::string bytes = target_.memory.Bytes(module.bias + segment.p_vaddr, segment.p_filesz);
    if (has_table && bytes.size() < segment.p_filesz) return std::nullopt;
    image.resize(std::max(image.size(), segment.p_offset + bytes.size()));
    image.replace(segment.p_offset, bytes.size(), bytes);
  }
  std::optional<Elf64_Ehdr> header = ReadAt<Elf64_Ehdr>(image, 0);
  if (!header) return std::nullopt;
  header->e_shoff = header->e_shnum = header->e_shstrndx = 0;
  std::memcpy(image.data(), &*header, sizeof *header);
  return ElfFile::OfImage(std::move(image));
}

const Symbols& Modules::SymbolsOf(Module& module) const {
  if (module.symbols == nullptr) {
    const bool is_given = module.is_executable && !target_.given_executable.empty();
    module.symbols =
        SymbolsOnHost(target_.Root(), is_given ? target_.given_executable : module.first.path,
                      module.build_id, std::exchange(module.file, std::nullopt));
  }
  return *module.symbols;
}

uint64_t Modules::Find(Module& module, std::string_view symbol) {
  // The executable comes first: it may hold the copy of a library's variable that all code uses.
  const auto executable = std::ranges::find(modules_, true, &Module::is_executable);
  for (Module* each : {executable != modules_.end() ? &*executable : &module, &module}) {
    const ElfFile* file = FileOf(*each);
    const auto address = file != nullptr ? AddressOfSymbol(*file, symbol) : std::nullopt;
    if (address) return each->bias + *address;
  }
  return 0;
}

uint64_t Modules::FindInLibc(std::string_view symbol) {
  auto found = std::ranges::find_if(modules_, [](const Module& module) {
    return module.name().starts_with("libc.so") || module.name().starts_with("libc-2");
  });
  if (found == modules_.end()) found = std::ranges::find(modules_, true, &Module::is_executable);
  return found != modules_.end() ? Find(*found, symbol) : 0;
}

bool Modules::ReadFromFile(uint64_t address, char* page) {
  Module* module = At(address);
  const Mapping* mapping = MappingAt(target_, address);
  if (module == nullptr || mapping == nullptr || mapping->path != module->first.path ||
      !module->file || module->is_from_memory) {
    return false;
  }
  const std::string_view bytes = module->file->bytes();
  const uint64_t offset = mapping->offset + (address - mapping->start);
  return offset < bytes.size() && bytes.copy(page, kPageBytes, offset) > 0;
}

}  // namespace treefall::inspect
