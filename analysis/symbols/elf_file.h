// Reads ELF files and their symbol tables, with libelf.
#pragma once

#include <libelf.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall {

// An executable, library, debug file or core file. It keeps no descriptor open. Not thread-safe.
class ElfFile {
 public:
  // Fails with NotFound if `path` cannot be opened, and InvalidArgument if it is not an ELF file.
  static absl::StatusOr<ElfFile> Open(const std::string& path);
  // These two return nothing if the input is not an ELF file.
  static std::optional<ElfFile> OfDescriptor(int fd);
  static std::optional<ElfFile> OfImage(std::string image);

  Elf* get() const { return elf_.get(); }
  std::string_view bytes() const;
  // An estimate of the memory that it takes.
  size_t resident_bytes() const;
  // Empty if the file has no build id.
  std::string BuildId() const;
  // Returns null if there is no section of that name, or the section has no content.
  Elf_Scn* Section(std::string_view name) const;
  bool HasDwarf() const;

 private:
  ElfFile(Elf* elf, std::unique_ptr<std::string> image)
      : image_(std::move(image)), elf_(elf, elf_end) {}

  std::unique_ptr<std::string> image_;
  std::unique_ptr<Elf, int (*)(Elf*)> elf_;
};

// Returns the address at which `file` defines the symbol `name`.
std::optional<uint64_t> AddressOfSymbol(const ElfFile& file, std::string_view name);

// An index by address of the functions in ELF symbol tables. The files must outlive it.
class SymbolTable {
 public:
  explicit SymbolTable(std::span<const ElfFile> files);

  // Returns the symbol that covers `address`, or "". It does not fall back to the nearest earlier
  // symbol, which in a stripped file would belong to another function.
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
