#include "agent/inspect/variables/type_definitions.h"

namespace treefall::variables {
namespace {

constexpr Dwarf_Off kMaxSearchedBytes = Dwarf_Off{32} << 20;
constexpr int kMaxScopeDepth = 16;

bool IsCUnit(const Die& unit) {
  const uint64_t language = unit.Number(DW_AT_language).value_or(0);
  return language == DW_LANG_C89 || language == DW_LANG_C99 || language == DW_LANG_C11;
}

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
  // In C, two files may have different structs of one name, so every unit must be seen.
  const bool is_cpp = IsCppUnit(declaration.Unit());
  while (!file.is_indexed && !(is_cpp && file.definitions.contains(name))) {
    const Dwarf_Off start = file.next_unit;
    if (start > kMaxSearchedBytes) return declaration;
    size_t header = 0;
    file.is_indexed =
        dwarf_nextcu(dwarf, start, &file.next_unit, &header, nullptr, nullptr, nullptr) != 0;
    if (Dwarf_Die unit; !file.is_indexed && dwarf_offdie(dwarf, start + header, &unit) != nullptr)
      AddUnit(Die(unit, this), file);
  }
  const auto found = file.definitions.find(name);
  return found != file.definitions.end() && found->second ? found->second : declaration;
}

void TypeDefinitions::AddUnit(const Die& unit, File& file) {
  if (indexed_units_.insert(unit.id()).second) AddScope(unit, "", 0, file);
}

void TypeDefinitions::AddScope(const Die& scope, const std::string& prefix, int depth, File& file) {
  const bool has_scopes = depth > 0 || !IsCUnit(scope);
  for (const Die& child : scope.Children()) {
    if ((!child.IsStruct() && child.tag() != DW_TAG_namespace) || child.name().empty()) continue;
    const std::string name = prefix + std::string(child.name());
    if (child.IsDeclaration()) {
      declared_names_.emplace(child.id(), name);
    } else if (child.IsStruct() && !child.Has(DW_AT_specification)) {
      Die& known = file.definitions.emplace(name, child).first->second;
      const bool is_same = known.Size() == child.Size() &&
                           known.Number(DW_AT_decl_line) == child.Number(DW_AT_decl_line);
      if (!is_same && !IsCppUnit(child.Unit())) known = Die();
    }
    if (has_scopes && depth < kMaxScopeDepth) AddScope(child, name + "::", depth + 1, file);
  }
}

}  // namespace treefall::variables
