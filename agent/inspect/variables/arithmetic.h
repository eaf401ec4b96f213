// The typed numbers on the stack of a DWARF expression, and the operations on them.
#pragma once

#include <cstdint>
#include <optional>

#include "agent/inspect/variables/die.h"

namespace treefall::variables {

struct Number {
  // DWARF's generic type is signed for division and comparison, and unsigned otherwise.
  enum Kind { kGeneric, kSigned, kUnsigned, kFloat };

  uint64_t bits = 0;  // An integer is extended to 64 bits.
  Kind kind = kGeneric;
  uint64_t size = sizeof bits;
};

// A null `type` is the generic one. Both return nothing for a type that is wider than 64 bits.
std::optional<Number> Reinterpret(uint64_t bits, const Die& type);
std::optional<Number> Convert(const Number& number, const Die& type);

// These take a DW_OP_ code, and return nothing if it is not one of theirs or has no result.
std::optional<Number> ApplyUnary(unsigned operation, const Number& number);
std::optional<Number> ApplyBinary(unsigned operation, const Number& left, const Number& right);

}  // namespace treefall::variables
