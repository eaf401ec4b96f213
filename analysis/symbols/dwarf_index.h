// Looks up functions, inlined calls and source lines in DWARF debug information.
#pragma once

#include <elfutils/libdw.h>

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/symbols/elf_file.h"

namespace treefall {

// Unknown fields are empty or 0.
struct SourceLocation {
  std::string function;
  std::string file;
  int line = 0;
  bool no_return = false;
};

// Indexes the DWARF of one file lazily, one compilation unit at a time. The file must outlive the
// index, and no other index may use it.
class DwarfIndex {
 public:
  explicit DwarfIndex(const ElfFile& file);

  // Returns the build id of the supplementary file in which `dwz` put shared debug information, or
  // "" if none is needed. Unless SetSupplement is called, libdw searches this host for that file.
  std::string SupplementId() const;
  // `other` must outlive this index.
  void SetSupplement(const DwarfIndex& other);

  // Returns the function at `address`, and then the blocks and inlined calls that cover it.
  std::vector<Dwarf_Die> ScopesAt(uint64_t address);

  // Returns the function at `address` and then the calls inlined there, outermost first. Empty if
  // no compilation unit covers the address.
  std::vector<SourceLocation> At(uint64_t address);

 private:
  struct Range {
    uint64_t start;
    uint64_t end;
    Dwarf_Die die;
  };
  struct Unit {
    std::vector<Range> functions;
    // Maps the Dwarf_Die.addr of a namespace, class or function to the one that encloses it.
    absl::flat_hash_map<const void*, Dwarf_Die> scopes;
  };

  static void AddRanges(Dwarf_Die die, std::vector<Range>& ranges);
  static std::optional<Dwarf_Die> Find(const std::vector<Range>& ranges, uint64_t address);
  static void Walk(Dwarf_Die parent, Dwarf_Die* scope, int depth, Unit& unit);

  std::optional<Dwarf_Die> UnitAt(uint64_t address);
  const Unit& UnitOf(Dwarf_Die die);
  std::string NameOf(Dwarf_Die die, int depth = 0);

  std::vector<std::unique_ptr<char[]>> inflated_;
  std::unique_ptr<Dwarf, int (*)(Dwarf*)> dwarf_;
  std::optional<std::vector<Range>> unit_ranges_;
  std::map<const void*, Unit> units_;
};

}  // namespace treefall
