#include "analysis/symbols/elf_file.h"

#include <elfutils/libdwelf.h>
#include <fcntl.h>
#include <gelf.h>
#include <libdeflate.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zstd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <tuple>

#include "absl/functional/function_ref.h"
#include "absl/strings/str_cat.h"
#include "analysis/symbols/decompressor.h"
#include "analysis/symbols/plain_bytes.h"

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
  uint64_t budget = file.max_inflated_bytes();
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

// libelf would use zlib, which takes most of the time needed to symbolize a stack, and it knows
// zstd only from version 0.189.
bool InflateSection(uint32_t format, std::string_view packed, char* out, size_t size) {
  constexpr uint32_t kZstd = 2;
  if (format == kZstd) return ZSTD_decompress(out, size, packed.data(), packed.size()) == size;
  const std::unique_ptr<libdeflate_decompressor, void (*)(libdeflate_decompressor*)> inflater(
      libdeflate_alloc_decompressor(), libdeflate_free_decompressor);
  return format == ELFCOMPRESS_ZLIB && inflater != nullptr &&
         libdeflate_zlib_decompress(inflater.get(), packed.data(), packed.size(), out, size,
                                    nullptr) == LIBDEFLATE_SUCCESS;
}

// MiniDebugInfo is an ELF file, compressed with xz, that has the symbols which .dynsym lacks.
std::optional<ElfFile> MiniDebugInfoOf(const ElfFile& file) {
  const std::string_view packed = file.Contents(file.Section(".gnu_debugdata"));
  const std::unique_ptr<Decompressor> decompressor = Decompressor::For(packed);
  std::string image;
  const auto append = [&](std::string_view bytes) {
    return image.append(bytes).size() <= file.max_inflated_bytes()
               ? absl::OkStatus()
               : absl::ResourceExhaustedError("");
  };
  if (decompressor == nullptr || !decompressor->Add(packed, append).ok()) return std::nullopt;
  return ElfFile::OfImage(std::move(image));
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
  struct stat status{};
  fstat(fd, &status);
  close(fd);
  if (!file) return absl::InvalidArgumentError(path + " is no ELF file");
  file->modified_nanos_ = status.st_mtim.tv_sec * 1'000'000'000 + status.st_mtim.tv_nsec;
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
  HideOversizedSections(file);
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

bool ElfFile::IsBuild(std::string_view build_id) const {
  constexpr size_t kGuidBytes = 16, kHashedBytes = 4096;
  std::string own = BuildId();
  if (build_id.size() != kGuidBytes) return !own.empty() && own == build_id;
  const std::string_view code = own.empty() ? Contents(Section(".text")) : "";
  own.resize(kGuidBytes);
  for (size_t at = 0; at < std::min(code.size(), kHashedBytes); ++at)
    own[at % kGuidBytes] = static_cast<char>(own[at % kGuidBytes] ^ code[at]);
  return own == build_id;
}

Elf_Scn* ElfFile::Section(std::string_view name) const {
  for (Elf_Scn* section = nullptr; (section = elf_nextscn(get(), section)) != nullptr;) {
    GElf_Shdr header;
    if (NameOf(section) == name && gelf_getshdr(section, &header)->sh_type != SHT_NOBITS)
      return section;
  }
  return nullptr;
}

std::string_view ElfFile::NameOf(Elf_Scn* section) const {
  size_t names = 0;
  GElf_Shdr header;
  if (elf_getshdrstrndx(get(), &names) != 0 || gelf_getshdr(section, &header) == nullptr) return "";
  const char* name = elf_strptr(get(), names, header.sh_name);
  return name != nullptr ? name : "";
}

std::string_view ElfFile::Contents(Elf_Scn* section) const {
  GElf_Shdr header;
  if (gelf_getshdr(section, &header) == nullptr || header.sh_type == SHT_NOBITS) return "";
  Elf_Data* data = elf_getdata(section, nullptr);
  if (data == nullptr || data->d_buf == nullptr) return "";
  const std::string_view stored(static_cast<const char*>(data->d_buf), data->d_size);
  GElf_Chdr compression;
  if (gelf_getchdr(section, &compression) == nullptr) return stored;
  const size_t prefix = gelf_fsize(get(), ELF_T_CHDR, 1, EV_CURRENT), size = compression.ch_size;
  std::unique_ptr<char[]> buffer(new (std::nothrow) char[size]);
  if (!buffer || !InflateSection(compression.ch_type, SliceOf(stored, prefix, stored.size()),
                                 buffer.get(), size)) {
    return "";
  }
  data->d_buf = inflated_.emplace_back(std::move(buffer)).get();
  data->d_size = header.sh_size = size;
  data->d_type = ELF_T_BYTE;
  header.sh_flags &= ~SHF_COMPRESSED;
  gelf_update_shdr(section, &header);
  return {inflated_.back().get(), size};
}

size_t ElfFile::max_inflated_bytes() const {
  constexpr size_t kMinBytes = size_t{16} << 20, kMaxGrowth = 32;
  return kMinBytes + kMaxGrowth * bytes().size();
}

bool ElfFile::HasSymbols() const {
  return HasDwarf() || Section(".symtab") != nullptr || Section(".gnu_debugdata") != nullptr;
}

bool ElfFile::HasCode() const {
  return Section(".text") != nullptr || elf_nextscn(get(), nullptr) == nullptr;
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

std::optional<PlaceInVariable> VariableAt(const ElfFile& file, uint64_t address) {
  std::optional<PlaceInVariable> place;
  VisitDefined(file, [&](const GElf_Sym& symbol, const char* name) {
    if (GELF_ST_TYPE(symbol.st_info) == STT_OBJECT && address - symbol.st_value < symbol.st_size)
      place = {name, address - symbol.st_value};
    return !place;
  });
  return place;
}

SymbolTable::SymbolTable(std::span<const ElfFile> files) {
  for (const ElfFile& file : files) {
    Add(file);
    if (std::optional<ElfFile> embedded = MiniDebugInfoOf(file))
      Add(embedded_files_.emplace_back(*std::move(embedded)));
  }
  std::ranges::sort(functions_, {}, &Function::start);
}

void SymbolTable::Add(const ElfFile& file) {
  VisitDefined(file, [&](const GElf_Sym& symbol, const char* name) {
    const int type = GELF_ST_TYPE(symbol.st_info);
    if ((type == STT_FUNC || type == STT_GNU_IFUNC) && symbol.st_size > 0) {
      functions_.push_back({symbol.st_value, symbol.st_value + symbol.st_size, name});
    }
    return true;
  });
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
