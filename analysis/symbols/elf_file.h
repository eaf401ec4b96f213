#pragma once

#include <libelf.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall {

// An executable, a library, a debug file or a core file. It holds no descriptor. For one thread at
// a time.
class ElfFile {
 public:
  // An error names the path, and says whether it cannot be read or is no ELF file.
  static absl::StatusOr<ElfFile> Open(const std::string& path);
  // Nothing if it is no ELF file.
  static std::optional<ElfFile> OfDescriptor(int fd);
  static std::optional<ElfFile> OfImage(std::string image);

  Elf* get() const { return elf_.get(); }
  std::string_view bytes() const;
  // Empty if it has none.
  std::string BuildId() const;
  // Null if it has none of that name, or one with no content.
  Elf_Scn* Section(std::string_view name) const;
  bool HasDwarf() const;

 private:
  ElfFile(Elf* elf, std::unique_ptr<std::string> image)
      : image_(std::move(image)), elf_(elf, elf_end) {}

  std::unique_ptr<std::string> image_;
  std::unique_ptr<Elf, int (*)(Elf*)> elf_;
};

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
