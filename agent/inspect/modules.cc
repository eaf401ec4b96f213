#include "agent/inspect/modules.h"

#include <algorithm>
#include <utility>

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "agent/core/build_id.h"
#include "agent/crash/inspector_protocol.h"
#include "agent/inspect/module_image.h"
#include "analysis/symbols/host_symbols.h"
#include "analysis/symbols/plain_bytes.h"

namespace treefall::inspect {
namespace {

using agent::kPageBytes;

// Returns the program headers, or none unless `start` begins an ELF file for this processor.
std::vector<Elf64_Phdr> SegmentsOf(std::string_view start) {
  const auto header = PlainAt<Elf64_Ehdr>(start, 0);
  if (!header || !start.starts_with(ELFMAG) || header->e_machine != agent::kElfMachine) return {};
  std::vector<Elf64_Phdr> segments;
  for (uint64_t i = 0; i < header->e_phnum; ++i) {
    const auto segment = PlainAt<Elf64_Phdr>(start, header->e_phoff + i * sizeof(Elf64_Phdr));
    if (!segment) break;
    segments.push_back(*segment);
  }
  return segments;
}

// Sets the module's segments and bias, unless `start` is not the start of a program or a library.
bool SetSegments(std::string_view start, Module& module) {
  module.segments = SegmentsOf(start);
  const auto first = std::ranges::find(module.segments, uint32_t{PT_LOAD}, &Elf64_Phdr::p_type);
  if (first == module.segments.end()) return false;
  module.bias = module.first.start - (first->p_vaddr - first->p_offset);
  return true;
}

}  // namespace

const Mapping* MappingAt(const Target& target, uint64_t address) {
  const auto after = std::ranges::upper_bound(target.mappings, address, {}, &Mapping::start);
  return after != target.mappings.begin() && address < after[-1].end ? &after[-1] : nullptr;
}

Modules::Modules(Target& target) : target_(target) {
  for (const Mapping& mapping : target.mappings) {
    const bool is_file = mapping.path.starts_with('/') && !mapping.path.starts_with("/dev/");
    const bool may_start_module = mapping.offset == 0 && (is_file || mapping.path == "[vdso]");
    if ((!may_start_module && !mapping.listed_module) ||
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
  if (mapping.listed_module) {
    module.end = mapping.listed_module->end;
    module.build_id = mapping.listed_module->build_id;
    // Until its file is found: only a program that is not position-independent is loaded this low.
    module.bias = module.is_executable && mapping.start <= UINT32_MAX ? 0 : mapping.start;
    return module.end > mapping.start ? std::optional(std::move(module)) : std::nullopt;
  }
  std::string start = target_.memory.Bytes(mapping.start, kPageBytes);
  for (const std::string& path :
       start.empty() ? CandidatePaths(mapping) : std::vector<std::string>()) {
    const absl::StatusOr<ElfFile> file = ElfFile::Open(path);
    if (start.empty() && file.ok()) start = file->bytes().substr(0, kPageBytes);
  }
  if (!SetSegments(start, module)) return std::nullopt;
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
  if (is_executable && !target_.given_executable.empty()) return {target_.given_executable};
  if (!mapping.path.starts_with('/')) return {};
  if (target_.proc.empty()) return {PathUnder(target_.Root(), mapping.path)};
  // The first path opens the exact file that is mapped, even if it has been deleted.
  return {is_executable ? target_.proc + "/exe"
                        : absl::StrCat(target_.proc, "/map_files/", absl::Hex(mapping.start), "-",
                                       absl::Hex(mapping.end)),
          PathUnder(target_.Root(), mapping.path)};
}

std::optional<ElfFile> Modules::FindFile(const Module& module) {
  std::string problem;
  for (const std::string& path : CandidatePaths(module.first)) {
    absl::StatusOr<ElfFile> file = ElfFile::Open(path);
    const bool is_by_name = path.starts_with(target_.Root()) && path != target_.given_executable;
    if (!file.ok()) {
      problem = std::string(file.status().message());
    } else if (!module.build_id.empty() && !file->IsBuild(module.build_id)) {
      problem = absl::StrCat(is_by_name ? module.first.path : path, " has build id ",
                             absl::BytesToHexString(file->BuildId()), ", and what ran had ",
                             absl::BytesToHexString(module.build_id));
    } else if (module.build_id.empty() && module.first.is_deleted && is_by_name) {
      problem = module.first.path + " was replaced";
    } else {
      return *std::move(file);
    }
  }
  std::optional<ElfFile> other;
  if (!module.build_id.empty() && module.first.path != "[vdso]") {
    other = FindMovedBinary(target_.Root(), module.first.path, module.build_id);
    if (!other && target_.fetch) other = target_.fetch(FileKind::kBinary, module.build_id);
  }
  const bool is_given = module.is_executable && !target_.given_executable.empty();
  if (!other && problem.empty() && module.first.path != "[vdso]")
    target_.gaps.push_back("no file was found for " + module.first.path);
  if (!problem.empty() && (!other || is_given))
    target_.gaps.push_back(problem + ", so that file was not used");
  return other;
}

const ElfFile* Modules::FileOf(Module& module) {
  if (std::exchange(module.is_opened, true)) return module.file ? &*module.file : nullptr;
  module.file = FindFile(module);
  if (module.file && module.file->HasCode()) module.file_bytes = module.file->bytes();
  if (!module.file) {
    module.file = ImageOfModule(module, target_.memory);
    return module.file ? &*module.file : nullptr;
  }
  module.built_nanos = module.file->modified_nanos();
  if (module.first.listed_module) {
    SetSegments(module.file->bytes(), module);
    module.build_id = module.file->BuildId();
  }
  return &*module.file;
}

const Symbols& Modules::SymbolsOf(Module& module) const {
  if (module.symbols == nullptr) {
    const bool is_given = module.is_executable && !target_.given_executable.empty();
    // A truncated core file may lack the page that has the build id.
    const std::string build_id =
        module.build_id.empty() && module.file ? module.file->BuildId() : module.build_id;
    module.symbols = SymbolsOnHost(
        target_.Root(), is_given ? target_.given_executable : module.first.path, build_id,
        std::exchange(module.file, std::nullopt), target_.fetch, module.needs_variables);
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
  if (module == nullptr || module->file_bytes.empty()) return false;
  const uint64_t in_file = address - module->bias;
  for (const Elf64_Phdr& segment : module->segments) {
    if (segment.p_type != PT_LOAD || in_file + kPageBytes <= segment.p_vaddr ||
        in_file >= segment.p_vaddr + segment.p_filesz) {
      continue;
    }
    if (target_.lacks_written_pages && (segment.p_flags & PF_W) != 0) return false;
    const uint64_t offset = segment.p_offset + in_file - segment.p_vaddr;
    return SliceOf(module->file_bytes, offset, kPageBytes).copy(page, kPageBytes) > 0;
  }
  return false;
}

}  // namespace treefall::inspect
