// Split DWARF (-gsplit-dwarf). The binary keeps a skeleton of each compilation unit, with its lines
// and addresses. The rest of the unit is in a .dwo file, or in a .dwp package of many such files.
#pragma once

#include <elfutils/libdw.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/symbols/elf_file.h"

namespace treefall {

// Returns the 8-byte ids of the compilation units in a .dwo or .dwp file. Other files have none.
std::vector<std::string> SplitUnitIds(const ElfFile& file);

// Returns the id of the unit that `unit` is the skeleton of, or "" if it is no skeleton.
std::string SkeletonId(Dwarf_Die unit);

// Returns the file that has the unit `id`. `path` is where the compiler wrote the .dwo file.
using FindSplitFile =
    std::function<std::optional<ElfFile>(const std::string& id, const std::string& path)>;

// Joins the skeletons of one binary to their split units.
class SplitUnits {
 public:
  // `binary` has the skeletons, and must outlive this object. `find` may be empty.
  SplitUnits(const ElfFile& binary, FindSplitFile find) : binary_(binary), find_(std::move(find)) {}

  // Returns the DIE that has the functions of `unit`, which is `unit` itself unless that is a
  // skeleton. Returns nothing if no file has the split unit, and the next call searches again.
  std::optional<Dwarf_Die> Resolve(Dwarf_Die unit);

 private:
  const ElfFile& binary_;
  const FindSplitFile find_;
  std::vector<ElfFile> packages_;
  absl::flat_hash_map<std::string, Dwarf_Die> resolved_;
};

}  // namespace treefall
