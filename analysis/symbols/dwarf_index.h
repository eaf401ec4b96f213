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

// What is not known is empty, or 0.
struct SourcePlace {
  std::string function;
  std::string file;
  int line = 0;
};

// The DWARF of one file, of which it reads only the units that it is asked about. The file must
// outlive it, and serves no other.
class DwarfIndex {
 public:
  explicit DwarfIndex(const ElfFile& file);

  // The build id of the file that holds what several debug files share, as `dwz` leaves them.
  // Empty if it needs none. Unless it is given that file, libdw looks for it on this host.
  std::string SupplementId() const;
  // The other must outlive it.
  void Supplement(const DwarfIndex& other);

  // The function at `address`, and then those inlined there, each inside the one before. Empty
  // where it knows nothing.
  std::vector<SourcePlace> At(uint64_t address);

 private:
  struct Range {
    uint64_t start;
    uint64_t end;
    Dwarf_Die die;
  };
  struct Unit {
    std::vector<Range> functions;
    // By Dwarf_Die.addr, the namespace, class or function around each of those.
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
