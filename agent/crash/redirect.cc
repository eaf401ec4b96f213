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

// Returns the protection that the dynamic linker gave the page at `offset`.
int ProtectionAt(const dl_phdr_info& object, uint64_t offset, uint64_t page_mask) {
  const Elf64_Phdr* relro = SegmentOf(object, PT_GNU_RELRO);
  if (relro != nullptr && offset >= (relro->p_vaddr & page_mask) &&
      offset < ((relro->p_vaddr + relro->p_memsz) & page_mask)) {
    return PROT_READ;
  }
  for (const Elf64_Phdr& segment : std::span(object.dlpi_phdr, object.dlpi_phnum)) {
    if (segment.p_type != PT_LOAD || offset - segment.p_vaddr >= segment.p_memsz) continue;
    return PROT_READ | ((segment.p_flags & PF_W) != 0 ? PROT_WRITE : 0) |
           ((segment.p_flags & PF_X) != 0 ? PROT_EXEC : 0);
  }
  return PROT_READ;
}

void Write(const dl_phdr_info& object, uint64_t address, uint64_t value) {
  const uint64_t mask = ~static_cast<uint64_t>(getpagesize() - 1);
  const int protection = ProtectionAt(object, address - object.dlpi_addr, mask);
  const bool is_protected = (protection & PROT_WRITE) == 0;
  void* page = reinterpret_cast<void*>(address & mask);
  if (is_protected && mprotect(page, 1, protection | PROT_WRITE) != 0) return;
  *reinterpret_cast<uint64_t*>(address) = value;
  if (is_protected) mprotect(page, 1, protection);
}

// The dynamic linker's tables in one loaded object.
class DynamicTables {
 public:
  explicit DynamicTables(const dl_phdr_info& object) : object_(object) {
    const Elf64_Phdr* dynamic = SegmentOf(object, PT_DYNAMIC);
    if (dynamic == nullptr) return;
    for (auto* entry = reinterpret_cast<const Elf64_Dyn*>(object.dlpi_addr + dynamic->p_vaddr);
         entry->d_tag != DT_NULL; ++entry) {
      if (entry->d_tag >= 0 && entry->d_tag < DT_NUM) values_[entry->d_tag] = entry->d_un.d_val;
      if (entry->d_tag == DT_RELACOUNT) relative_count_ = entry->d_un.d_val;
      if (entry->d_tag == DT_GNU_HASH) gnu_hash_ = entry->d_un.d_val;
    }
  }

  // Patches the object's calls, and its pointers that still hold an original function.
  void RedirectImports(std::span<const Replacement> replacements) const {
    const auto scan = [&](int table, int size, uint64_t first) {
      for (uint64_t i = first; i < values_[size] / sizeof(Elf64_Rela); ++i) {
        const Elf64_Rela& entry = At<Elf64_Rela>(values_[table])[i];
        const uint64_t slot = object_.dlpi_addr + entry.r_offset;
        const char* name = NameOf(ELF64_R_SYM(entry.r_info));
        for (const Replacement& each : replacements) {
          if (name[0] != each.name[0] || name[1] != each.name[1] ||
              std::strcmp(name, each.name) != 0)
            continue;
          if (each.original != nullptr && *each.original == nullptr) continue;
          if (IsImportSlot(ELF64_R_TYPE(entry.r_info)) ||
              (each.original != nullptr && *reinterpret_cast<void**>(slot) == *each.original)) {
            Write(object_, slot, reinterpret_cast<uint64_t>(each.function));
          }
        }
      }
    };
    scan(DT_JMPREL, DT_PLTRELSZ, 0);
    scan(DT_RELA, DT_RELASZ, relative_count_);  // Relative relocations name no symbol.
  }

  // If the object is the first to define the function, sets the original and patches its symbols.
  void RedirectExport(const Replacement& replacement) const {
    if (gnu_hash_ == 0 || *replacement.original != nullptr) return;
    // The table has a header of four words, a Bloom filter, the buckets and the chains.
    const uint32_t* header = At<uint32_t>(gnu_hash_);
    const uint32_t* buckets = header + 4 + size_t{2} * header[2];
    const uint32_t* chains = buckets + header[0] - header[1];
    uint32_t hash = 5381;
    for (const char* c = replacement.name; *c != 0; ++c) hash = hash * 33 + *c;
    for (uint32_t i = buckets[hash % header[0]]; i != 0; i = (chains[i] & 1) != 0 ? 0 : i + 1) {
      const Elf64_Sym& symbol = At<Elf64_Sym>(values_[DT_SYMTAB])[i];
      if (symbol.st_shndx == SHN_UNDEF || ELF64_ST_TYPE(symbol.st_info) != STT_FUNC ||
          std::strcmp(NameOf(i), replacement.name) != 0) {
        continue;
      }
      *replacement.original = reinterpret_cast<void*>(object_.dlpi_addr + symbol.st_value);
      Write(object_, reinterpret_cast<uint64_t>(&symbol.st_value),
            reinterpret_cast<uint64_t>(replacement.function) - object_.dlpi_addr);
    }
  }

 private:
  // glibc adds the load address to these entries in place, unless the section is read-only.
  template <typename T>
  const T* At(uint64_t value) const {
    return reinterpret_cast<const T*>(value < object_.dlpi_addr ? value + object_.dlpi_addr
                                                                : value);
  }

  const char* NameOf(uint64_t symbol) const {
    return At<char>(values_[DT_STRTAB]) + At<Elf64_Sym>(values_[DT_SYMTAB])[symbol].st_name;
  }

  const dl_phdr_info& object_;
  std::array<uint64_t, DT_NUM> values_{};
  uint64_t relative_count_ = 0;
  uint64_t gnu_hash_ = 0;
};

template <typename Function>
void ForEachObject(Function function) {
  dl_iterate_phdr(
      [](dl_phdr_info* object, size_t, void* data) {
        (*static_cast<Function*>(data))(*object);
        return 0;
      },
      &function);
}

}  // namespace

void Redirection::Apply() {
  if (dlsym(RTLD_DEFAULT, name_) != dlsym(RTLD_NEXT, name_)) return;
  const Replacement replacement[] = {{name_, replacement_}};
  int seen = 0;
  ForEachObject([&](const dl_phdr_info& object) {
    if (unloads_ != object.dlpi_subs) patched_ = 0;
    unloads_ = object.dlpi_subs;
    if (++seen > patched_) DynamicTables(object).RedirectImports(replacement);
  });
  patched_ = seen;
}

void ReplaceEverywhere(std::span<const Replacement> replacements) {
  // The objects come in the order in which the dynamic linker searches them.
  ForEachObject([&](const dl_phdr_info& object) {
    const DynamicTables tables(object);
    for (const Replacement& each : replacements) tables.RedirectExport(each);
  });
  ForEachObject(
      [&](const dl_phdr_info& object) { DynamicTables(object).RedirectImports(replacements); });
}

}  // namespace treefall::agent
// NOLINTEND(performance-no-int-to-ptr)
