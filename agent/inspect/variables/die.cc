#include "agent/inspect/variables/die.h"

#include <algorithm>

#include "agent/inspect/variables/type_definitions.h"

namespace treefall::variables {
namespace {

constexpr int kMaxTypedefs = 64;
constexpr int kMaxFields = 500;

void AddFields(const Die& type, uint64_t bit_offset, int& budget, std::vector<Field>& fields) {
  for (const Die& member : type.Children()) {
    std::optional<Field> field = FieldOf(member);
    if (!field || --budget < 0) continue;
    field->bit_offset += bit_offset;
    if (field->name.empty()) {
      AddFields(field->type, field->bit_offset, budget, fields);
    } else if (!field->name.starts_with("_vptr")) {
      fields.push_back(*field);
    }
  }
}

}  // namespace

std::string_view Die::name() const {
  const char* name = *this ? dwarf_diename(&die_) : nullptr;
  return name != nullptr ? name : "";
}

std::vector<Die> Die::Children() const {
  std::vector<Die> children;
  Dwarf_Die child;
  for (int end = dwarf_child(get(), &child); end == 0; end = dwarf_siblingof(&child, &child)) {
    children.push_back(Related(child));
  }
  return children;
}

Die Die::Unit() const {
  Dwarf_Die unit;
  return dwarf_diecu(get(), &unit, nullptr, nullptr) != nullptr ? Related(unit) : Die();
}

std::optional<Dwarf_Attribute> Die::Attribute(unsigned name) const {
  Dwarf_Attribute attribute;
  if (dwarf_attr_integrate(get(), name, &attribute) == nullptr) return std::nullopt;
  return attribute;
}

std::optional<uint64_t> Die::Number(unsigned name) const {
  std::optional<Dwarf_Attribute> attribute = Attribute(name);
  Dwarf_Word number = 0;
  if (!attribute || dwarf_formudata(&*attribute, &number) != 0) return std::nullopt;
  return number;
}

Die Die::Reference(unsigned name) const {
  std::optional<Dwarf_Attribute> attribute = Attribute(name);
  Dwarf_Die target;
  return attribute && dwarf_formref_die(&*attribute, &target) != nullptr ? Related(target) : Die();
}

Die Die::Type() const {
  if (tag() == DW_TAG_array_type && dimension_ + 1 < Children().size()) {
    Die row = *this;
    ++row.dimension_;
    return row;
  }
  Die type = Reference(DW_AT_type);
  for (int step = 0; step < kMaxTypedefs; ++step) {
    const int tag = type.tag();
    if (tag == DW_TAG_typedef || tag == DW_TAG_const_type || tag == DW_TAG_volatile_type ||
        tag == DW_TAG_restrict_type || tag == DW_TAG_atomic_type) {
      type = type.Reference(DW_AT_type);
    } else if (type.Has(DW_AT_signature)) {  // The definition is in a type unit.
      type = type.Reference(DW_AT_signature);
    } else {
      return type.IsStruct() && type.IsDeclaration() ? definitions_->Find(type) : type;
    }
  }
  return {};
}

std::vector<std::pair<uint64_t, uint64_t>> Die::Ranges() const {
  std::vector<std::pair<uint64_t, uint64_t>> ranges;
  Dwarf_Addr base = 0, start = 0, end = 0;
  for (ptrdiff_t next = 0; (next = dwarf_ranges(get(), next, &base, &start, &end)) > 0;) {
    if (start < end) ranges.emplace_back(start, end);
  }
  return ranges;
}

std::optional<uint64_t> Die::Size() const {
  if (IsPointer()) return sizeof(uint64_t);
  Dwarf_Word size = 0;
  if (!*this || dwarf_aggregate_size(&die_, &size) != 0) return std::nullopt;
  for (Die outer = Related(die_); outer.dimension_ < dimension_; ++outer.dimension_)
    size /= std::max<uint64_t>(outer.Length().value_or(1), 1);
  return size;
}

bool Die::IsStruct() const {
  return tag() == DW_TAG_structure_type || tag() == DW_TAG_class_type || tag() == DW_TAG_union_type;
}

bool Die::IsReference() const {
  return tag() == DW_TAG_reference_type || tag() == DW_TAG_rvalue_reference_type;
}

bool Die::IsSigned() const {
  const Die base = tag() == DW_TAG_enumeration_type && Type() ? Type() : *this;
  const uint64_t encoding = base.Number(DW_AT_encoding).value_or(0);
  return encoding == DW_ATE_signed || encoding == DW_ATE_signed_char;
}

std::optional<uint64_t> Die::Length() const {
  const std::vector<Die> dimensions = tag() == DW_TAG_array_type ? Children() : std::vector<Die>();
  if (dimension_ >= dimensions.size()) return std::nullopt;
  const std::optional<uint64_t> last = dimensions[dimension_].Number(DW_AT_upper_bound);
  return last ? *last + 1 : dimensions[dimension_].Number(DW_AT_count);
}

std::optional<Field> FieldOf(const Die& member) {
  if (member.tag() != DW_TAG_member && member.tag() != DW_TAG_inheritance) return std::nullopt;
  if (member.IsDeclaration()) return std::nullopt;
  const std::optional<uint64_t> offset = member.Number(DW_AT_data_member_location);
  if (!offset && member.Has(DW_AT_data_member_location)) return std::nullopt;
  Field field{member.name(), member.Type(),
              8 * offset.value_or(0) + member.Number(DW_AT_data_bit_offset).value_or(0),
              member.Number(DW_AT_bit_size).value_or(0)};
  // The older form counts from the most significant bit of the field's storage unit.
  if (const std::optional<uint64_t> from_top = member.Number(DW_AT_bit_offset)) {
    const uint64_t unit = member.Number(DW_AT_byte_size).value_or(field.type.Size().value_or(0));
    field.bit_offset += 8 * unit - *from_top - field.bit_size;
  }
  return field;
}

std::vector<Field> FieldsOf(const Die& type) {
  std::vector<Field> fields;
  int budget = kMaxFields;
  AddFields(type, 0, budget, fields);
  return fields;
}

}  // namespace treefall::variables
