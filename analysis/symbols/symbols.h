#pragma once

#include <cstdint>
#include <mutex>
#include <optional>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "analysis/symbols/dwarf_index.h"
#include "analysis/symbols/elf_file.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// What is known of the code of one build. Any thread may use it.
class Symbols {
 public:
  using FileOfBuild = absl::FunctionRef<std::optional<ElfFile>(const std::string& build_id)>;

  // `files` are of that build: the binary, its debug file, or both. DWARF that needs a supplement
  // which `file_of` does not give is left unread.
  Symbols(std::vector<ElfFile> files, FileOfBuild file_of);

  // The function at `address`, and then those inlined there. Never empty.
  std::vector<SourcePlace> At(uint64_t address) const;
  // The size of its files.
  size_t bytes() const;

 private:
  const std::vector<ElfFile> files_;
  std::optional<ElfFile> supplement_file_;
  std::optional<DwarfIndex> supplement_;
  mutable std::mutex mutex_;
  mutable std::optional<DwarfIndex> dwarf_;
  mutable std::optional<SymbolTable> table_;
  mutable absl::flat_hash_map<uint64_t, std::vector<SourcePlace>> known_;
};

// The frames that one frame of machine code stands for: itself with its function, file and line,
// and then those inlined there. `symbols` may be null.
std::vector<v1::Frame> NameNativeFrame(const v1::Frame& frame, const Symbols* symbols);

// Does that to each frame of machine code for which `symbols_of` knows more than the frame says.
void Symbolize(v1::Stack& stack, absl::FunctionRef<const Symbols*(const v1::Native&)> symbols_of);

}  // namespace treefall
