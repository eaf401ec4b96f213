#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "analysis/symbols/elf_file.h"

namespace treefall {

// Where the file defines `name`.
std::optional<uint64_t> AddressOfSymbol(const ElfFile& file, std::string_view name);

// The functions of ELF symbol tables, by address. The files must outlive it.
class SymbolTable {
 public:
  explicit SymbolTable(const std::vector<ElfFile>& files);

  // The symbol that covers `address`, or nothing. In a stripped file the nearest one before it
  // would be some other function's.
  std::string_view At(uint64_t address) const;

 private:
  struct Function {
    uint64_t start;
    uint64_t end;
    const char* name;
  };

  std::vector<Function> functions_;
};

}  // namespace treefall
