// A DWARF debugging information entry, with null-safe access to its attributes and children.
#pragma once

#include <dwarf.h>
#include <elfutils/libdw.h>

#include <cstdint>
#include <optional>
#include <string_view>
#include <utility>
#include <vector>

namespace treefall::variables {

class TypeDefinitions;

// A null Die has no tag, attributes or children. Damaged DWARF gives null Dies, and may have
// cycles.
class Die {
 public:
  Die() = default;
  Die(const Dwarf_Die& die, TypeDefinitions* definitions) : die_(die), definitions_(definitions) {}
  // Wraps another entry that libdw found from this one.
  Die Related(const Dwarf_Die& other) const { return {other, definitions_}; }

  explicit operator bool() const { return die_.addr != nullptr; }
  const void* id() const { return die_.addr; }
  // Null for a null Die, which libdw's functions accept.
  Dwarf_Die* get() const { return *this ? &die_ : nullptr; }

  int tag() const { return *this ? dwarf_tag(&die_) : 0; }
  std::string_view name() const;
  std::vector<Die> Children() const;
  Die Unit() const;
  bool IsDeclaration() const { return dwarf_hasattr(get(), DW_AT_declaration) != 0; }

  // These also look in the entry's abstract origin and in its declaration.
  std::optional<Dwarf_Attribute> Attribute(unsigned name) const;
  bool Has(unsigned name) const { return Attribute(name).has_value(); }
  std::optional<uint64_t> Number(unsigned name) const;
  Die Reference(unsigned name) const;
  // The entry's type, without typedefs and qualifiers. Null for `void`.
  Die Type() const;

  // The code of a function, as pairs of start and end. The first starts at the entry point.
  std::vector<std::pair<uint64_t, uint64_t>> Ranges() const;

  // The rest applies to a type.
  std::optional<uint64_t> Size() const;
  bool IsStruct() const;  // Also a class or a union.
  bool IsReference() const;
  bool IsPointer() const { return tag() == DW_TAG_pointer_type || IsReference(); }
  bool IsSigned() const;
  // The number of elements of an array of a fixed size. Those may be arrays themselves.
  std::optional<uint64_t> Length() const;

 private:
  mutable Dwarf_Die die_{};  // libdw caches the entry's abbreviation here.
  TypeDefinitions* definitions_ = nullptr;
  size_t dimension_ = 0;  // One entry describes all the dimensions of an array.
};

struct Field {
  std::string_view name;
  Die type;
  uint64_t bit_offset = 0;
  uint64_t bit_size = 0;  // 0 unless it is a bit field.
};

// Returns nothing for a member that is static, or that has no fixed offset, as a virtual base.
std::optional<Field> FieldOf(const Die& member);

// Returns the data members of a struct, including those of its bases and its anonymous members.
std::vector<Field> FieldsOf(const Die& type);

}  // namespace treefall::variables
