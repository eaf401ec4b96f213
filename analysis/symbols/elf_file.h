// Reads ELF files and their symbol tables, with libelf.
#pragma once

#include <libelf.h>

#include <cstdint>
#include <functional>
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
  // Whether the file has this build id. As in a minidump, the id may also be the first 16 bytes of
  // a longer one, or Breakpad's hash of the code in a file that has none.
  bool IsBuild(std::string_view build_id) const;
  // When the file was last modified, or 0 unless it came from Open.
  int64_t modified_nanos() const { return modified_nanos_; }
  // Returns null if there is no section of that name, or the section has no content.
  Elf_Scn* Section(std::string_view name) const;
  std::string_view NameOf(Elf_Scn* section) const;
  // Returns a section's bytes, or none if it is null or damaged. This decompresses a zlib or zstd
  // section, after which libelf and libdw see it as a plain one.
  std::string_view Contents(Elf_Scn* section) const;
  // The most that a real file of this size grows to when its sections are decompressed.
  size_t max_inflated_bytes() const;

  bool HasDwarf() const;
  // Whether it has DWARF, a full symbol table, or MiniDebugInfo.
  bool HasSymbols() const;
  // False for a separate debug file, which has neither code nor the tables that unwinding needs.
  bool HasCode() const;

 private:
  ElfFile(Elf* elf, std::unique_ptr<std::string> image)
      : image_(std::move(image)), elf_(elf, elf_end) {}

  std::unique_ptr<std::string> image_;
  mutable std::vector<std::unique_ptr<char[]>> inflated_;
  std::unique_ptr<Elf, int (*)(Elf*)> elf_;
  int64_t modified_nanos_ = 0;
};

// A binary and its debug file are identified by their build id, and a file of split DWARF by the id
// of any unit in it.
enum class FileKind { kBinary, kDebug, kSplitUnit };

// Gets a file from another host. Any thread may call it.
using FetchFile = std::function<std::optional<ElfFile>(FileKind kind, const std::string& id)>;

// Returns the address at which `file` defines the symbol `name`.
std::optional<uint64_t> AddressOfSymbol(const ElfFile& file, std::string_view name);

struct PlaceInVariable {
  std::string_view symbol;
  uint64_t offset;
};
// Returns the global variable that covers `address`. The view points into the file.
std::optional<PlaceInVariable> VariableAt(const ElfFile& file, uint64_t address);

// An index by address of the functions in ELF symbol tables, including those of MiniDebugInfo. The
// files must outlive it.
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

  void Add(const ElfFile& file);

  std::vector<ElfFile> embedded_files_;
  std::vector<Function> functions_;
};

}  // namespace treefall
