#include "agent/crash/redirect.h"

#include <dlfcn.h>
#include <link.h>
#include <sys/mman.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <span>

#include "agent/crash/architecture.h"

// NOLINTBEGIN(performance-no-int-to-ptr): the dynamic linker's tables hold addresses as numbers.
namespace treefall::agent {
namespace {

const Elf64_Phdr* SegmentOf(const dl_phdr_info& object, uint32_t type) {
  for (const Elf64_Phdr& segment : std::span(object.dlpi_phdr, object.dlpi_phnum)) {
    if (segment.p_type == type) return &segment;
  }
  return nullptr;
}

void Write(const dl_phdr_info& object, uint64_t offset, void* value) {
  const uint64_t mask = ~static_cast<uint64_t>(getpagesize() - 1);
  const Elf64_Phdr* relro = SegmentOf(object, PT_GNU_RELRO);
  const bool is_protected = relro != nullptr && offset >= (relro->p_vaddr & mask) &&
                            offset < ((relro->p_vaddr + relro->p_memsz) & mask);
  void* page = reinterpret_cast<void*>((object.dlpi_addr + offset) & mask);
  if (is_protected && mprotect(page, 1, PROT_READ | PROT_WRITE) != 0) return;
  *reinterpret_cast<void**>(object.dlpi_addr + offset) = value;
  if (is_protected) mprotect(page, 1, PROT_READ);
}

void Redirect(const dl_phdr_info& object, const char* name, void* replacement) {
  const Elf64_Phdr* dynamic = SegmentOf(object, PT_DYNAMIC);
  if (dynamic == nullptr) return;
  std::array<uint64_t, DT_NUM> values{};
  uint64_t relative = 0;  // The count of relative relocations, which come first and name no symbol.
  for (const auto* entry = reinterpret_cast<const Elf64_Dyn*>(object.dlpi_addr + dynamic->p_vaddr);
       entry->d_tag != DT_NULL; ++entry) {
    if (entry->d_tag >= 0 && entry->d_tag < DT_NUM) values[entry->d_tag] = entry->d_un.d_val;
    if (entry->d_tag == DT_RELACOUNT) relative = entry->d_un.d_val;
  }
  // glibc adds the load address to these entries in place, unless the section is read-only.
  const auto address = [&](int tag) {
    return values[tag] < object.dlpi_addr ? values[tag] + object.dlpi_addr : values[tag];
  };
  const auto* symbols = reinterpret_cast<const Elf64_Sym*>(address(DT_SYMTAB));
  const auto* names = reinterpret_cast<const char*>(address(DT_STRTAB));
  const auto scan = [&](int table, int size, uint64_t first) {
    const auto* entries = reinterpret_cast<const Elf64_Rela*>(address(table));
    for (uint64_t i = first; i < values[size] / sizeof(Elf64_Rela); ++i) {
      const Elf64_Rela& entry = entries[i];
      if (IsImportSlot(ELF64_R_TYPE(entry.r_info)) &&
          std::strcmp(names + symbols[ELF64_R_SYM(entry.r_info)].st_name, name) == 0) {
        Write(object, entry.r_offset, replacement);
      }
    }
  };
  scan(DT_JMPREL, DT_PLTRELSZ, 0);
  scan(DT_RELA, DT_RELASZ, relative);
}

}  // namespace

void Redirection::Apply() {
  if (dlsym(RTLD_DEFAULT, name_) != dlsym(RTLD_NEXT, name_)) return;
  struct Walk {
    Redirection& self;
    int seen;
  } walk{*this, 0};
  dl_iterate_phdr(
      [](dl_phdr_info* object, size_t, void* data) {
        auto& [self, seen] = *static_cast<Walk*>(data);
        if (self.unloads_ != object->dlpi_subs) self.patched_ = 0;
        self.unloads_ = object->dlpi_subs;
        if (++seen > self.patched_) Redirect(*object, self.name_, self.replacement_);
        return 0;
      },
      &walk);
  patched_ = walk.seen;
}

}  // namespace treefall::agent
// NOLINTEND(performance-no-int-to-ptr)
