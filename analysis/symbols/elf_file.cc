#include "analysis/symbols/elf_file.h"

#include <elfutils/libdwelf.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>

#include "absl/strings/str_cat.h"

namespace treefall {
namespace {

void StartLibelf() { [[maybe_unused]] static const unsigned version = elf_version(EV_CURRENT); }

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
  StartLibelf();
  ElfFile file(elf_begin(fd, ELF_C_READ_MMAP, nullptr), nullptr);
  if (elf_kind(file.get()) != ELF_K_ELF || elf_cntl(file.get(), ELF_C_FDREAD) != 0) return {};
  return file;
}

std::optional<ElfFile> ElfFile::OfImage(std::string image) {
  StartLibelf();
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
    const char* own = elf_strptr(get(), names, header.sh_name);
    if (own != nullptr && own == name) return section;
  }
  return nullptr;
}

bool ElfFile::HasDwarf() const {
  return Section(".debug_info") != nullptr || Section(".zdebug_info") != nullptr;
}

}  // namespace treefall
