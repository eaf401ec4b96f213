// Symbolization: turns addresses in native code into functions, files and lines.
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

// The debug information and symbol tables of one build. Thread-safe.
class Symbols {
 public:
  using FindByBuildId = absl::FunctionRef<std::optional<ElfFile>(const std::string& build_id)>;

  // `files` holds the build's binary, its debug file, or both. If their DWARF needs a supplement
  // that `file_of` cannot find, only the symbol tables are used. `find_split` is kept, and is
  // called when an address needs it.
  Symbols(std::vector<ElfFile> files, FindByBuildId file_of, FindSplitFile find_split = {});

  // As in DwarfIndex. No other thread may use this object while the caller reads the entries.
  std::vector<Dwarf_Die> ScopesAt(uint64_t address) const;

  // Returns the function at `address` and then the calls inlined there. Never empty.
  std::vector<SourceLocation> At(uint64_t address) const;
  // Returns the id of the split unit that describes `address`, or "" if the DWARF is not split.
  std::string SplitUnitAt(uint64_t address) const;
  // An estimate of the memory that the files take.
  size_t resident_bytes() const;

 private:
  const std::vector<ElfFile> files_;
  std::optional<ElfFile> supplement_file_;
  std::optional<DwarfIndex> supplement_;
  mutable std::mutex mutex_;
  mutable std::optional<DwarfIndex> dwarf_;
  mutable std::optional<SymbolTable> table_;
  mutable absl::flat_hash_map<uint64_t, std::vector<SourceLocation>> cache_;
};

// Symbolizes one native frame. Returns that frame with its function, file and line, followed by a
// frame for each call inlined there. `symbols` may be null.
std::vector<v1::Frame> SymbolizeFrame(const v1::Frame& frame, const Symbols* symbols);
// Like SymbolizeFrame, given what Symbols::At returns.
std::vector<v1::Frame> FramesAtLocations(const v1::Frame& frame,
                                         const std::vector<SourceLocation>& locations);

// A return address may already belong to the next line or function, so this is within the call.
inline uint64_t LookupAddressOf(const v1::Frame& frame) {
  return frame.address() - (frame.native().is_return() ? 1 : 0);
}

inline bool NeedsSymbols(const v1::Frame& frame) {
  return frame.has_native() && !frame.native().inlined() &&
         (!frame.has_line() || frame.native().lacks_split_unit());
}

// Takes out of the application the `main` that rustc generates to start Rust's runtime.
void ExcludeRustEntry(v1::Stack& stack);

// Applies SymbolizeFrame to each native frame for which `symbols_of` gives new information.
void Symbolize(v1::Stack& stack, absl::FunctionRef<const Symbols*(const v1::Native&)> symbols_of);

}  // namespace treefall
