#include "analysis/symbols/elf_file.h"

#include <elfutils/libdwelf.h>
#include <fcntl.h>
#include <gelf.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <tuple>

#include "absl/functional/function_ref.h"
#include "absl/strings/str_cat.h"

namespace treefall {
namespace {

void InitLibelf() { [[maybe_unused]] static const unsigned version = elf_version(EV_CURRENT); }

// Returns the size that a compressed section claims to have, or 0 for any other section.
uint64_t InflatedSize(Elf* elf, Elf_Scn* section, const GElf_Shdr& header) {
  if (GElf_Chdr compression; gelf_getchdr(section, &compression) != nullptr)
    return compression.ch_size;
  // A `.zdebug` section starts with "ZLIB" and a big-endian size.
  constexpr size_t kPrefixBytes = 12;
  size_t size = 0;
  const char* file = elf_rawfile(elf, &size);
  const std::string_view start =
      std::string_view(file, size).substr(std::min<uint64_t>(header.sh_offset, size), kPrefixBytes);
  if (header.sh_type == SHT_NOBITS || !start.starts_with("ZLIB")) return 0;
  uint64_t inflated = 0;
  for (const char byte : start.substr(4)) inflated = inflated << 8 | static_cast<uint8_t>(byte);
  return inflated;
}

// Deflate can expand data a thousand times, and many sections can share the same data. This hides
// the compressed sections that would take far more memory than those of a real file do.
void HideOversizedSections(const ElfFile& file) {
  constexpr uint64_t kMinBudget = uint64_t{16} << 20, kMaxGrowth = 32;
  uint64_t budget = kMinBudget + kMaxGrowth * file.bytes().size();
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(file.get(), section)) != nullptr;) {
    GElf_Shdr header;
    if (gelf_getshdr(section, &header) == nullptr) continue;
    if (const uint64_t size = InflatedSize(file.get(), section, header); size <= budget) {
      budget -= size;
      continue;
    }
    header.sh_type = SHT_NOBITS;
    header.sh_flags &= ~SHF_COMPRESSED;
    gelf_update_shdr(section, &header);
  }
}

// Calls `visit` for each symbol that the file defines, until `visit` returns false.
void VisitDefined(const ElfFile& file,
                  absl::FunctionRef<bool(const GElf_Sym&, const char*)> visit) {
  for (const char* table : {".dynsym", ".symtab"}) {
    Elf_Scn* section = file.Section(table);
    Elf_Data* data = section != nullptr ? elf_getdata(section, nullptr) : nullptr;
    GElf_Shdr header;
    if (data == nullptr || gelf_getshdr(section, &header) == nullptr) continue;
    GElf_Sym symbol;
    for (int i = 0; gelf_getsym(data, i, &symbol) != nullptr; ++i) {
      if (symbol.st_shndx == SHN_UNDEF) continue;
      const char* name = elf_strptr(file.get(), header.sh_link, symbol.st_name);
      if (name != nullptr && !visit(symbol, name)) return;
    }
  }
}

}  // namespace

absl::StatusOr<ElfFile> ElfFile::Open(const std::string& path) {
  const int fd = open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
  if (fd < 0) {
    return absl::NotFoundError(absl::StrCat("cannot read ", path, ": ", std::strerror(errno)));
  }
  std::optional<ElfFile> file = OfDescriptor(fd);
  close(fd);
  if (!file) return absl::InvalidArgumentError(path + " is no ELF file");
  return *std::move(file);
}

std::optional<ElfFile> ElfFile::OfDescriptor(int fd) {
  struct stat status{};
  if (fstat(fd, &status) != 0 || !S_ISREG(status.st_mode)) return std::nullopt;
  InitLibelf();
  ElfFile file(elf_begin(fd, ELF_C_READ_MMAP, nullptr), nullptr);
  if (elf_kind(file.get()) != ELF_K_ELF || elf_cntl(file.get(), ELF_C_FDREAD) != 0) return {};
  HideOversizedSections(file);
  return file;
}

std::optional<ElfFile> ElfFile::OfImage(std::string image) {
  InitLibelf();
  auto kept = std::make_unique<std::string>(std::move(image));
  Elf* elf = elf_memory(kept->data(), kept->size());
  ElfFile file(elf, std::move(kept));
  if (elf_kind(elf) != ELF_K_ELF) return std::nullopt;
  return file;
}

std::string_view ElfFile::bytes() const {
  size_t size = 0;
  const char* data = elf_rawfile(get(), &size);
  return {data, size};
}

size_t ElfFile::resident_bytes() const {
  // A stack touches little of a file that is memory-mapped.
  constexpr size_t kMappedDivisor = 8;
  return bytes().size() / (image_ != nullptr ? 1 : kMappedDivisor);
}

std::string ElfFile::BuildId() const {
  const void* id = nullptr;
  const ssize_t size = dwelf_elf_gnu_build_id(get(), &id);
  return size > 0 ? std::string(static_cast<const char*>(id), size) : "";
}

Elf_Scn* ElfFile::Section(std::string_view name) const {
  size_t names = 0;
  if (elf_getshdrstrndx(get(), &names) != 0) return nullptr;
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(get(), section)) != nullptr;) {
    GElf_Shdr header;
    if (gelf_getshdr(section, &header) == nullptr || header.sh_type == SHT_NOBITS) continue;
    const char* found_name = elf_strptr(get(), names, header.sh_name);
    if (found_name != nullptr && found_name == name) return section;
  }
  return nullptr;
}

bool ElfFile::HasDwarf() const {
  return Section(".debug_info") != nullptr || Section(".zdebug_info") != nullptr;
}

std::optional<uint64_t> AddressOfSymbol(const ElfFile& file, std::string_view name) {
  std::optional<uint64_t> address;
  VisitDefined(file, [&](const GElf_Sym& symbol, const char* found_name) {
    if (found_name == name) address = symbol.st_value;
    return !address;
  });
  return address;
}

SymbolTable::SymbolTable(std::span<const ElfFile> files) {
  for (const ElfFile& file : files) {
    VisitDefined(file, [&](const GElf_Sym& symbol, const char* name) {
      const int type = GELF_ST_TYPE(symbol.st_info);
      if ((type == STT_FUNC || type == STT_GNU_IFUNC) && symbol.st_size > 0) {
        functions_.push_back({symbol.st_value, symbol.st_value + symbol.st_size, name});
      }
      return true;
    });
  }
  std::ranges::sort(functions_, {}, &Function::start);
}

std::string_view SymbolTable::At(uint64_t address) const {
  const auto after = std::ranges::upper_bound(functions_, address, {}, &Function::start);
  if (after == functions_.begin()) return "";
  const auto aliases = std::ranges::equal_range(functions_, after[-1].start, {}, &Function::start);
  // The simplest alias is the public name: `raise` rather than `__GI_raise` or `gsignal`.
  const auto simplest = std::ranges::min_element(aliases, {}, [&](const Function& each) {
    const std::string_view name = each.name;
    return std::tuple(address >= each.end, name.find_first_not_of('_'), name.size(), name);
  });
  return address < simplest->end ? simplest->name : "";
}

}  // namespace treefall
