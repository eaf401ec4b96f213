#include "analysis/symbols/dwarf_index.h"

#include <dwarf.h>
#include <elfutils/libdwelf.h>
#include <gelf.h>
#include <libdeflate.h>

#include <algorithm>
#include <filesystem>

#include "analysis/symbols/names.h"

namespace treefall {
namespace {

// libdw would inflate every compressed section with zlib, which takes most of the time needed to
// symbolize a stack. This function hides the sections that names and lines do not need, and
// inflates the rest with libdeflate. The file's sections then point into the returned buffers.
std::vector<std::unique_ptr<char[]>> InflateSections(const ElfFile& file) {
  GElf_Shdr header;
  for (const char* name : {".debug_loc", ".debug_loclists", ".debug_macro", ".debug_macinfo",
                           ".debug_frame", ".debug_pubnames"}) {
    if (Elf_Scn* section = file.Section(name);
        gelf_getshdr(section, &header) != nullptr && (header.sh_flags & SHF_COMPRESSED) != 0) {
      header.sh_type = SHT_NOBITS;
      gelf_update_shdr(section, &header);
    }
  }
  const std::unique_ptr<libdeflate_decompressor, void (*)(libdeflate_decompressor*)> inflater(
      libdeflate_alloc_decompressor(), libdeflate_free_decompressor);
  const size_t prefix = gelf_fsize(file.get(), ELF_T_CHDR, 1, EV_CURRENT);
  std::vector<std::unique_ptr<char[]>> buffers;
  for (Elf_Scn* section = elf_nextscn(file.get(), nullptr); inflater && section != nullptr;
       section = elf_nextscn(file.get(), section)) {
    GElf_Chdr compression;
    if (gelf_getchdr(section, &compression) == nullptr || compression.ch_type != ELFCOMPRESS_ZLIB)
      continue;
    Elf_Data* data = elf_getdata(section, nullptr);
    std::unique_ptr<char[]> buffer(new (std::nothrow) char[compression.ch_size]);
    if (!buffer || libdeflate_zlib_decompress(
                       inflater.get(), static_cast<const char*>(data->d_buf) + prefix,
                       data->d_size - prefix, buffer.get(), compression.ch_size, nullptr) != 0) {
      continue;
    }
    data->d_buf = buffers.emplace_back(std::move(buffer)).get();
    data->d_size = compression.ch_size;
    data->d_type = ELF_T_BYTE;
    gelf_getshdr(section, &header);
    header.sh_flags &= ~SHF_COMPRESSED;
    header.sh_size = compression.ch_size;
    gelf_update_shdr(section, &header);
  }
  return buffers;
}

// Limits the nesting of scopes, inlined calls and references, since a damaged file may have cycles.
constexpr int kMaxDwarfDepth = 200;

const char* StringAttribute(Dwarf_Die& die, unsigned name) {
  Dwarf_Attribute attribute;
  return dwarf_formstring(dwarf_attr_integrate(&die, name, &attribute));
}

Dwarf_Word NumberAttribute(Dwarf_Die& die, unsigned name) {
  Dwarf_Attribute attribute;
  Dwarf_Word number = 0;
  dwarf_formudata(dwarf_attr(&die, name, &attribute), &number);
  return number;
}

bool NeverReturns(Dwarf_Die die) { return dwarf_hasattr_integrate(&die, DW_AT_noreturn) != 0; }

bool IsClass(int tag) {
  return tag == DW_TAG_class_type || tag == DW_TAG_structure_type || tag == DW_TAG_union_type;
}

// A definition or an inlined copy takes its name and its scope from its declaration.
Dwarf_Die DeclarationOf(Dwarf_Die die) {
  for (int step = 0; step < kMaxDwarfDepth; ++step) {
    Dwarf_Attribute link;
    if ((dwarf_attr(&die, DW_AT_abstract_origin, &link) == nullptr &&
         dwarf_attr(&die, DW_AT_specification, &link) == nullptr) ||
        dwarf_formref_die(&link, &die) == nullptr) {
      break;
    }
  }
  return die;
}

std::string FullPath(Dwarf_Die& unit, const char* file) {
  if (file == nullptr) return "";
  const char* folder = StringAttribute(unit, DW_AT_comp_dir);
  // libdw has already prepended a relative folder, as in Debian's "./stdlib/abort.c".
  const bool joins = folder != nullptr && folder[0] == '/';
  return (std::filesystem::path(joins ? folder : "") / file).lexically_normal();
}

// Returns `die`, and then the blocks and inlined calls within it that cover `address`.
std::vector<Dwarf_Die> ScopesWithin(Dwarf_Die die, uint64_t address) {
  std::vector<Dwarf_Die> scopes{die};
  for (int depth = 0; depth < kMaxDwarfDepth; ++depth) {
    Dwarf_Die child;
    int missing = dwarf_child(&die, &child);
    for (; missing == 0; missing = dwarf_siblingof(&child, &child)) {
      const int tag = dwarf_tag(&child);
      if ((tag == DW_TAG_inlined_subroutine || tag == DW_TAG_lexical_block) &&
          dwarf_haspc(&child, address) == 1) {
        scopes.push_back(child);
        break;
      }
    }
    if (missing != 0) break;
    die = child;
  }
  return scopes;
}

}  // namespace

DwarfIndex::DwarfIndex(const ElfFile& file)
    : inflated_(InflateSections(file)),
      dwarf_(dwarf_begin_elf(file.get(), DWARF_C_READ, nullptr), dwarf_end) {}

std::string DwarfIndex::SupplementId() const {
  const char* name = nullptr;
  const void* id = nullptr;
  const ssize_t size = dwarf_ ? dwelf_dwarf_gnu_debugaltlink(dwarf_.get(), &name, &id) : 0;
  return size > 0 ? std::string(static_cast<const char*>(id), size) : "";
}

void DwarfIndex::SetSupplement(const DwarfIndex& other) {
  if (dwarf_) dwarf_setalt(dwarf_.get(), other.dwarf_.get());
}

std::vector<SourceLocation> DwarfIndex::At(uint64_t address) {
  std::optional<Dwarf_Die> unit = UnitAt(address);
  if (!unit) return {};
  std::vector<SourceLocation> locations(1);
  if (const std::optional<Dwarf_Die> function = Find(UnitOf(*unit).functions, address)) {
    locations.back().function = NameOf(*function);
    locations.back().no_return = NeverReturns(*function);
    Dwarf_Files* files = nullptr;
    dwarf_getsrcfiles(&*unit, &files, nullptr);
    for (Dwarf_Die& call : ScopesWithin(*function, address)) {
      if (dwarf_tag(&call) != DW_TAG_inlined_subroutine) continue;
      const char* file =
          dwarf_filesrc(files, NumberAttribute(call, DW_AT_call_file), nullptr, nullptr);
      locations.back().file = FullPath(*unit, file);
      locations.back().line = static_cast<int>(NumberAttribute(call, DW_AT_call_line));
      locations.push_back({.function = NameOf(call), .no_return = NeverReturns(call)});
    }
  }
  if (Dwarf_Line* row = dwarf_getsrc_die(&*unit, address)) {
    locations.back().file = FullPath(*unit, dwarf_linesrc(row, nullptr, nullptr));
    dwarf_lineno(row, &locations.back().line);
  }
  return locations;
}

void DwarfIndex::AddRanges(Dwarf_Die die, std::vector<Range>& ranges) {
  Dwarf_Addr base = 0, start = 0, end = 0;
  for (ptrdiff_t next = 0; (next = dwarf_ranges(&die, next, &base, &start, &end)) > 0;) {
    // The linker leaves discarded code at address 0.
    if (start != 0 && start < end) ranges.push_back({start, end, die});
  }
}

std::vector<Dwarf_Die> DwarfIndex::ScopesAt(uint64_t address) {
  const std::optional<Dwarf_Die> unit = UnitAt(address);
  const auto function = unit ? Find(UnitOf(*unit).functions, address) : std::nullopt;
  return function ? ScopesWithin(*function, address) : std::vector<Dwarf_Die>();
}

std::optional<Dwarf_Die> DwarfIndex::Find(const std::vector<Range>& ranges, uint64_t address) {
  const auto after = std::ranges::upper_bound(ranges, address, {}, &Range::start);
  if (after == ranges.begin() || address >= after[-1].end) return std::nullopt;
  return after[-1].die;
}

void DwarfIndex::Walk(Dwarf_Die parent, Dwarf_Die* scope, int depth, Unit& unit) {
  Dwarf_Die die;
  int missing = depth < kMaxDwarfDepth ? dwarf_child(&parent, &die) : 1;
  for (; missing == 0; missing = dwarf_siblingof(&die, &die)) {
    const int tag = dwarf_tag(&die);
    if (tag == DW_TAG_lexical_block) Walk(die, scope, depth + 1, unit);
    if (tag != DW_TAG_subprogram && tag != DW_TAG_namespace && !IsClass(tag)) continue;
    if (scope != nullptr) unit.scopes.emplace(die.addr, *scope);
    if (tag == DW_TAG_subprogram) AddRanges(die, unit.functions);
    Walk(die, &die, depth + 1, unit);
  }
}

std::optional<Dwarf_Die> DwarfIndex::UnitAt(uint64_t address) {
  if (!dwarf_) return std::nullopt;
  Dwarf_Die die;
  if (dwarf_addrdie(dwarf_.get(), address, &die) != nullptr && dwarf_haspc(&die, address) == 1) {
    return die;
  }
  // dwarf_addrdie needs .debug_aranges, which Clang does not write, so index the units here.
  if (!unit_ranges_) {
    unit_ranges_.emplace();
    for (Dwarf_CU* unit = nullptr;
         dwarf_get_units(dwarf_.get(), unit, &unit, nullptr, nullptr, &die, nullptr) == 0;) {
      AddRanges(die, *unit_ranges_);
    }
    std::ranges::sort(*unit_ranges_, {}, &Range::start);
  }
  return Find(*unit_ranges_, address);
}

const DwarfIndex::Unit& DwarfIndex::UnitOf(Dwarf_Die die) {
  Dwarf_Die top{};
  dwarf_diecu(&die, &top, nullptr, nullptr);
  const auto [known, is_new] = units_.try_emplace(top.addr);
  if (is_new && top.addr != nullptr) {
    Walk(top, nullptr, 0, known->second);
    std::ranges::sort(known->second.functions, {}, &Range::start);
  }
  return known->second;
}

std::string DwarfIndex::NameOf(Dwarf_Die die, int depth) {
  const int tag = dwarf_tag(&die);
  const char* symbol = IsClass(tag) ? nullptr : StringAttribute(die, DW_AT_linkage_name);
  if (symbol != nullptr && std::string_view(symbol).starts_with("_Z")) {
    if (std::string name = FunctionName(symbol); !name.starts_with("_Z")) return name;
  }
  // GCC writes no linkage name for a function with internal linkage.
  const char* short_name = StringAttribute(die, DW_AT_name);
  if (short_name == nullptr && tag != DW_TAG_namespace && !IsClass(tag)) return "";
  std::string name = short_name != nullptr ? short_name
                     : IsClass(tag)        ? "{lambda}"
                                           : "(anonymous namespace)";
  const Dwarf_Die declaration = DeclarationOf(die);
  const auto& scopes = UnitOf(declaration).scopes;
  const auto scope = scopes.find(declaration.addr);
  if (scope == scopes.end() || depth == kMaxDwarfDepth) return name;
  return NameOf(scope->second, depth + 1) + "::" + name;
}

}  // namespace treefall
