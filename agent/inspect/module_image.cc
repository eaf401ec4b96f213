#include "agent/inspect/module_image.h"

#include <algorithm>
#include <map>

#include "analysis/symbols/elf_image.h"

namespace treefall::inspect {
namespace {

constexpr uint64_t kMaxImageBytes = uint64_t{512} << 20;

// Returns the file's first segment, and the one with the unwind table, at their offsets in the
// file.
std::string LoadedSegmentsOf(const Module& module, Memory& memory) {
  const auto table =
      std::ranges::find(module.segments, uint32_t{PT_GNU_EH_FRAME}, &Elf64_Phdr::p_type);
  if (table == module.segments.end()) return "";
  std::string image;
  for (const Elf64_Phdr& segment : module.segments) {
    const bool has_table = table->p_vaddr - segment.p_vaddr < segment.p_filesz;
    if (segment.p_type != PT_LOAD || (segment.p_offset != 0 && !has_table)) continue;
    if (std::max(segment.p_offset, segment.p_filesz) > kMaxImageBytes) return "";
    const std::string bytes = memory.Bytes(module.bias + segment.p_vaddr, segment.p_filesz);
    if (has_table && bytes.size() < segment.p_filesz) return "";
    image.resize(std::max(image.size(), segment.p_offset + bytes.size()));
    image.replace(segment.p_offset, bytes.size(), bytes);
  }
  return image;
}

std::vector<NewSection> ExportedSymbolsOf(const Module& module, Memory& memory) {
  const auto dynamic =
      std::ranges::find(module.segments, uint32_t{PT_DYNAMIC}, &Elf64_Phdr::p_type);
  if (dynamic == module.segments.end()) return {};
  std::map<int64_t, uint64_t> values;
  for (uint64_t at = 0; at < std::min(dynamic->p_filesz, kMaxImageBytes); at += sizeof(Elf64_Dyn)) {
    const auto entry = memory.Read<Elf64_Dyn>(module.bias + dynamic->p_vaddr + at);
    if (!entry || entry->d_tag == DT_NULL) break;
    values[entry->d_tag] = entry->d_un.d_val;
  }
  // The dynamic linker adds the bias to some of these addresses, and not to others.
  const auto address_of = [&](int64_t tag) {
    return values[tag] + (values[tag] < module.first.start ? module.bias : 0);
  };
  // Nothing gives the size of the symbol table, but another table follows it.
  const uint64_t start = address_of(DT_SYMTAB);
  uint64_t size = UINT64_MAX;
  for (const int tag :
       {DT_STRTAB, DT_HASH, DT_GNU_HASH, DT_VERSYM, DT_VERDEF, DT_VERNEED, DT_RELA}) {
    if (address_of(tag) > start) size = std::min(size, address_of(tag) - start);
  }
  if (values[DT_SYMTAB] == 0 || std::max(size, values[DT_STRSZ]) > kMaxImageBytes) return {};
  std::string symbols = memory.Bytes(start, size);
  symbols.resize(symbols.size() - symbols.size() % sizeof(Elf64_Sym));
  return {{".dynsym", std::move(symbols), SHT_DYNSYM},
          {".dynstr", memory.Bytes(address_of(DT_STRTAB), values[DT_STRSZ]), SHT_STRTAB}};
}

}  // namespace

std::optional<ElfFile> ImageOfModule(const Module& module, Memory& memory) {
  // The vDSO is mapped whole, section headers and all.
  if (module.first.path == "[vdso]") {
    const uint64_t size = std::min(module.first.end - module.first.start, kMaxImageBytes);
    return ElfFile::OfImage(memory.Bytes(module.first.start, size));
  }
  std::string image = LoadedSegmentsOf(module, memory);
  std::vector<NewSection> symbols = ExportedSymbolsOf(module, memory);
  if (image.empty() && symbols.empty()) return std::nullopt;
  if (!image.starts_with(ELFMAG)) image = EmptyElfImage(agent::kElfMachine);
  return ElfFile::OfImage(WithSections(std::move(image), std::move(symbols)));
}

}  // namespace treefall::inspect
