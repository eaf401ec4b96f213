#include "agent/crash/program_symbols.h"

#include <fcntl.h>
#include <link.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstring>
#include <span>
#include <string_view>

namespace treefall::agent {
namespace {

// The result is empty if it would not lie within the file.
template <typename T>
std::span<const T> TableAt(std::span<const char> file, uint64_t offset, uint64_t bytes) {
  if (offset > file.size() || bytes > file.size() - offset) return {};
  return {reinterpret_cast<const T*>(file.data() + offset), bytes / sizeof(T)};
}

uint64_t ValueOfSymbol(std::span<const char> file, const char* name) {
  const auto& header = *reinterpret_cast<const Elf64_Ehdr*>(file.data());
  // If the program was started through the dynamic linker, the file is the linker's.
  if (header.e_phnum != getauxval(AT_PHNUM)) return 0;
  const auto sections =
      TableAt<Elf64_Shdr>(file, header.e_shoff, header.e_shnum * sizeof(Elf64_Shdr));
  const std::string_view wanted(name, std::strlen(name) + 1);
  for (const Elf64_Shdr& section : sections) {
    if (section.sh_type != SHT_SYMTAB || section.sh_link >= sections.size()) continue;
    const Elf64_Shdr& strings = sections[section.sh_link];
    const auto names = TableAt<char>(file, strings.sh_offset, strings.sh_size);
    for (const Elf64_Sym& symbol : TableAt<Elf64_Sym>(file, section.sh_offset, section.sh_size)) {
      const auto found = TableAt<char>(names, symbol.st_name, wanted.size());
      if (std::string_view(found.data(), found.size()) == wanted) return symbol.st_value;
    }
  }
  return 0;
}

}  // namespace

bool ProgramImports(const char* name) {
  const link_map& program = *_r_debug.r_map;
  uint64_t names = 0, size = 0;
  for (const Elf64_Dyn* entry = program.l_ld; entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag == DT_STRTAB) names = entry->d_un.d_ptr;
    if (entry->d_tag == DT_STRSZ) size = entry->d_un.d_val;
  }
  if (names < program.l_addr) names += program.l_addr;  // Unless glibc has added it in place.
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  return memmem(reinterpret_cast<const void*>(names), size, name, std::strlen(name)) != nullptr;
}

void* FindInProgramFile(const char* name) {
  const int fd = open("/proc/self/exe", O_RDONLY | O_CLOEXEC);
  if (fd < 0) return nullptr;
  const size_t size = lseek(fd, 0, SEEK_END);
  void* file = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, fd, 0);
  close(fd);
  if (file == MAP_FAILED) return nullptr;
  const uint64_t value = ValueOfSymbol({static_cast<const char*>(file), size}, name);
  munmap(file, size);
  // NOLINTNEXTLINE(performance-no-int-to-ptr)
  return value != 0 ? reinterpret_cast<void*>(_r_debug.r_map->l_addr + value) : nullptr;
}

}  // namespace treefall::agent
