#include "analysis/symbols/split_dwarf.h"

#include <dwarf.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>
#include <filesystem>
#include <map>
#include <memory>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"
#include "analysis/symbols/elf_image.h"
#include "analysis/symbols/plain_bytes.h"

namespace treefall {
namespace {

using SplitSections = std::map<std::string, std::string>;

// A package's .debug_cu_index (DWARF 5, section 7.3.5). Version 2 is GNU's form for DWARF 4.
//   header | slots × u64 unit id | slots × u32 row, from 1 | columns × u32 kind of section
//          | units × columns × u32 offset | units × columns × u32 size
class PackageIndex {
 public:
  explicit PackageIndex(const ElfFile& file)
      : file_(file), bytes_(file.Contents(file.Section(".debug_cu_index"))) {
    const Header header = PlainAt<Header>(bytes_, 0).value_or(Header{});
    if (header.columns < std::size(kSections) && header.slots <= bytes_.size() / 12)
      header_ = header;
  }

  std::vector<std::string> Ids() const {
    std::vector<std::string> ids;
    for (uint64_t slot = 0; slot < header_.slots; ++slot) {
      if (RowAt(slot) != 0) ids.emplace_back(IdAt(slot));
    }
    return ids;
  }

  // Returns the unit's part of each section, or nothing if the package lacks the unit.
  SplitSections PartsOf(std::string_view id) const {
    uint64_t slot = 0;
    while (slot < header_.slots && (IdAt(slot) != id || RowAt(slot) == 0)) ++slot;
    SplitSections parts;
    for (uint64_t column = 0; slot < header_.slots && column < header_.columns; ++column) {
      const auto cell = [&](uint64_t row) {
        return Word(uint64_t{3} * header_.slots + row * header_.columns + column);
      };
      if (cell(0) >= std::size(kSections)) continue;
      const char* name = kSections[cell(0)][header_.version == 2 ? 0 : 1];
      if (name == nullptr) continue;
      parts[name] = SliceOf(file_.Contents(file_.Section(name)), cell(RowAt(slot)),
                            cell(RowAt(slot) + header_.units));
    }
    if (!parts.empty()) AddStrings(parts);
    return parts;
  }

 private:
  struct Header {
    uint32_t version, columns, units, slots;
  };

  // The section of each kind, in version 2 and in version 5. Null ones are not needed.
  static constexpr const char* kSections[9][2] = {
      {},
      {".debug_info.dwo", ".debug_info.dwo"},
      {},
      {".debug_abbrev.dwo", ".debug_abbrev.dwo"},
      {".debug_line.dwo", ".debug_line.dwo"},
      {".debug_loc.dwo", ".debug_loclists.dwo"},
      {".debug_str_offsets.dwo", ".debug_str_offsets.dwo"},
      {},
      {nullptr, ".debug_rnglists.dwo"}};

  uint64_t Word(uint64_t index) const {
    return PlainAt<uint32_t>(bytes_, sizeof(Header) + 4 * index).value_or(0);
  }
  std::string_view IdAt(uint64_t slot) const {
    return SliceOf(bytes_, sizeof(Header) + 8 * slot, 8);
  }
  uint64_t RowAt(uint64_t slot) const { return Word(uint64_t{2} * header_.slots + slot); }

  // All units share one section of strings, which may be very large. This copies the unit's own.
  void AddStrings(SplitSections& parts) const {
    const std::string_view all = file_.Contents(file_.Section(".debug_str.dwo"));
    std::string& offsets = parts[".debug_str_offsets.dwo"];
    std::string& own = parts[".debug_str.dwo"];
    const size_t header_bytes = header_.version == 2 ? 0 : 8;
    for (size_t at = header_bytes; own.size() <= 2 * all.size(); at += sizeof(uint32_t)) {
      const std::optional<uint32_t> offset = PlainAt<uint32_t>(offsets, at);
      if (!offset) break;
      offsets.replace(at, sizeof(uint32_t), BytesOfPlain(static_cast<uint32_t>(own.size())));
      const std::string_view rest = SliceOf(all, *offset, all.size());
      own.append(rest.substr(0, rest.find('\0'))).push_back('\0');
    }
  }

  const ElfFile& file_;
  const std::string_view bytes_;
  Header header_{};
};

bool IsPackage(const ElfFile& file) { return file.Section(".debug_cu_index") != nullptr; }

// GCC gives each type unit a section of its own, under one name. Those are joined.
SplitSections SectionsOfDwo(const ElfFile& file) {
  SplitSections sections;
  size_t budget = file.max_inflated_bytes();
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(file.get(), section)) != nullptr;) {
    const std::string name(file.NameOf(section));
    if (!name.starts_with(".debug_") || !name.ends_with(".dwo")) continue;
    const std::string_view bytes = file.Contents(section).substr(0, budget);
    budget -= bytes.size();
    sections[name].append(bytes);
  }
  return sections;
}

std::string DwoImageOf(SplitSections sections) {
  std::vector<NewSection> added;
  for (auto& [name, bytes] : sections) added.push_back({name, std::move(bytes)});
  return WithSections(EmptyElfImage(EM_NONE), std::move(added));
}

std::string IdOfUnit(Dwarf_CU* unit, uint8_t wanted_type) {
  uint8_t type = 0;
  uint64_t id = 0;
  dwarf_cu_info(unit, nullptr, &type, nullptr, nullptr, &id, nullptr, nullptr);
  return std::string(type == wanted_type ? BytesOfPlain(id) : "");
}

const char* TextOfAttribute(Dwarf_Die die, unsigned name) {
  Dwarf_Attribute attribute;
  return dwarf_formstring(dwarf_attr(&die, name, &attribute));
}

// Makes libdw join `skeleton` to the unit in `image`, and returns that unit. libdw has no call for
// this: it only opens the path in the skeleton, `name`, and before version 0.191 it reads neither
// packages nor zstd. So the image goes into a file in memory, and for the length of one call the
// binary's string section is replaced by one that has that file's path in the place of `name`.
std::optional<Dwarf_Die> LinkSkeleton(const ElfFile& binary, Dwarf_Die skeleton, const char* name,
                                      const std::string& image) {
  Elf_Data* strings = elf_getdata(binary.Section(".debug_str"), nullptr);
  if (strings == nullptr) return std::nullopt;
  const auto offset =
      reinterpret_cast<uintptr_t>(name) - reinterpret_cast<uintptr_t>(strings->d_buf);
  const int fd = memfd_create("split-dwarf", MFD_CLOEXEC);
  const absl::Cleanup closer = [fd] { close(fd); };
  const std::string path = absl::StrCat("/proc/self/fd/", fd);
  const std::unique_ptr<char, void (*)(void*)> replacement(
      static_cast<char*>(std::calloc(strings->d_size + path.size() + 1, 1)), std::free);
  if (offset >= strings->d_size || replacement == nullptr ||
      write(fd, image.data(), image.size()) != std::ssize(image)) {
    return std::nullopt;
  }
  path.copy(replacement.get() + offset, path.size());
  void* const original = std::exchange(strings->d_buf, replacement.get());
  Dwarf_Die split{};
  dwarf_cu_info(skeleton.cu, nullptr, nullptr, nullptr, &split, nullptr, nullptr, nullptr);
  strings->d_buf = original;
  return split.addr != nullptr ? std::optional(split) : std::nullopt;
}

}  // namespace

std::vector<std::string> SplitUnitIds(const ElfFile& file) {
  if (IsPackage(file)) return PackageIndex(file).Ids();
  if (file.Section(".debug_info.dwo") == nullptr) return {};
  const std::optional<ElfFile> plain = ElfFile::OfImage(DwoImageOf(SectionsOfDwo(file)));
  const std::unique_ptr<Dwarf, int (*)(Dwarf*)> dwarf(
      plain ? dwarf_begin_elf(plain->get(), DWARF_C_READ, nullptr) : nullptr, dwarf_end);
  std::vector<std::string> ids;
  for (Dwarf_CU* unit = nullptr;
       dwarf_get_units(dwarf.get(), unit, &unit, nullptr, nullptr, nullptr, nullptr) == 0;) {
    if (std::string id = IdOfUnit(unit, DW_UT_split_compile); !id.empty()) ids.push_back(id);
  }
  return ids;
}

std::string SkeletonId(Dwarf_Die unit) { return IdOfUnit(unit.cu, DW_UT_skeleton); }

std::optional<Dwarf_Die> SplitUnits::Resolve(Dwarf_Die unit) {
  const std::string id = SkeletonId(unit);
  if (id.empty()) return unit;
  if (const auto known = resolved_.find(id); known != resolved_.end()) return known->second;
  const char* name = TextOfAttribute(unit, DW_AT_dwo_name);
  if (name == nullptr) name = TextOfAttribute(unit, DW_AT_GNU_dwo_name);
  if (name == nullptr || !find_) return unit;

  SplitSections sections;
  for (const ElfFile& package : packages_) {
    if (sections.empty()) sections = PackageIndex(package).PartsOf(id);
  }
  if (sections.empty()) {
    const char* folder = TextOfAttribute(unit, DW_AT_comp_dir);
    std::optional<ElfFile> file =
        find_(id, std::filesystem::path(folder != nullptr ? folder : "") / name);
    if (!file) return std::nullopt;
    sections = IsPackage(*file) ? PackageIndex(packages_.emplace_back(*std::move(file))).PartsOf(id)
                                : SectionsOfDwo(*file);
  }
  const std::string image = DwoImageOf(std::move(sections));
  return resolved_[id] = LinkSkeleton(binary_, unit, name, image).value_or(unit);
}

}  // namespace treefall
