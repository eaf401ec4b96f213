#include "agent/inspect/variables/type_definitions.h"

namespace treefall::variables {
namespace {

constexpr Dwarf_Off kMaxSearchedBytes = Dwarf_Off{32} << 20;
constexpr int kMaxScopeDepth = 16;

// In C, two files may have different structs of one name.
bool IsCppUnit(const Die& unit) {
  const uint64_t language = unit.Number(DW_AT_language).value_or(0);
  return language == DW_LANG_C_plus_plus || language == DW_LANG_C_plus_plus_11 ||
         language == DW_LANG_C_plus_plus_14;
}

}  // namespace

Die TypeDefinitions::Find(const Die& declaration) {
  // A string is read without its definition, which is usually in the standard library.
  if (declaration.name().starts_with("basic_string<")) return declaration;
  Dwarf* dwarf = dwarf_cu_getdwarf(declaration.get()->cu);
  File& file = files_[dwarf];
  AddUnit(declaration.Unit(), file);
  const auto declared = declared_names_.find(declaration.id());
  if (declared == declared_names_.end()) return declaration;
  const std::string& name = declared->second;
  while (!file.definitions.contains(name)) {
    const Dwarf_Off start = file.next_unit;
    size_t header = 0;
    if (start > kMaxSearchedBytes ||
        dwarf_nextcu(dwarf, start, &file.next_unit, &header, nullptr, nullptr, nullptr) != 0) {
      file.next_unit = kMaxSearchedBytes + 1;
      return declaration;
    }
    if (Dwarf_Die unit; dwarf_offdie(dwarf, start + header, &unit) != nullptr)
      AddUnit(Die(unit, this), file);
  }
  return file.definitions[name];
}

void TypeDefinitions::AddUnit(const Die& unit, File& file) {
  if (IsCppUnit(unit) && indexed_units_.insert(unit.id()).second) AddScope(unit, "", 0, file);
}

void TypeDefinitions::AddScope(const Die& scope, const std::string& prefix, int depth, File& file) {
  for (const Die& child : scope.Children()) {
    if ((!child.IsStruct() && child.tag() != DW_TAG_namespace) || child.name().empty()) continue;
    const std::string name = prefix + std::string(child.name());
    if (child.IsDeclaration()) {
      declared_names_.emplace(child.id(), name);
    } else if (child.IsStruct() && !child.Has(DW_AT_specification)) {
      file.definitions.emplace(name, child);
    }
    if (depth < kMaxScopeDepth) AddScope(child, name + "::", depth + 1, file);
  }
}

}  // namespace treefall::variables
