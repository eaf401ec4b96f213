#include "analysis/symbols/symbol_table.h"

#include <gelf.h>

#include <algorithm>
#include <cstring>
#include <tuple>

#include "absl/functional/function_ref.h"

namespace treefall {
namespace {

// Until `visit` returns false.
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

std::optional<uint64_t> AddressOfSymbol(const ElfFile& file, std::string_view name) {
  std::optional<uint64_t> address;
  VisitDefined(file, [&](const GElf_Sym& symbol, const char* own) {
    if (own == name) address = symbol.st_value;
    return !address;
  });
  return address;
}

SymbolTable::SymbolTable(const std::vector<ElfFile>& files) {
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
  // The plainest name is the public one, as `raise` is beside `__GI_raise` and `gsignal`.
  const auto plainest = std::ranges::min_element(aliases, {}, [&](const Function& each) {
    const std::string_view name = each.name;
    return std::tuple(address >= each.end, name.find_first_not_of('_'), name.size(), name);
  });
  return address < plainest->end ? plainest->name : "";
}

}  // namespace treefall
