// Finds the definitions of types that a compilation unit only declares: C's opaque structs, and C++
// classes, which are described in full only in the unit that has their virtual table or
// constructor.
#pragma once

#include <cstdint>
#include <map>
#include <set>
#include <string>
#include <unordered_map>

#include "agent/inspect/variables/die.h"

namespace treefall::variables {

// It indexes units as it needs them, up to a limit. The debug information must outlive it.
class TypeDefinitions {
 public:
  // Returns the definition, or else `declaration` itself.
  Die Find(const Die& declaration);

 private:
  struct File {
    Dwarf_Off next_unit = 0;
    bool is_indexed = false;
    // By qualified name. Null if the name has several meanings.
    std::unordered_map<std::string, Die> definitions;
  };

  void AddUnit(const Die& unit, File& file);
  void AddScope(const Die& scope, const std::string& prefix, int depth, File& file);

  std::map<Dwarf*, File> files_;
  std::set<const void*> indexed_units_;
  std::unordered_map<const void*, std::string> declared_names_;
};

}  // namespace treefall::variables
