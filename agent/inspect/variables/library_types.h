// Knows the layouts of the strings, containers and wrappers of libstdc++, libc++, Rust and Go.
#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "agent/inspect/variables/value.h"

namespace treefall::variables {

struct StringContent {
  Value characters;
  uint64_t length = 0;
};

struct Container {
  std::string name;                // Such as "std::vector".
  std::optional<uint64_t> length;  // Absent if it cannot be read, or makes no sense.
};

// Each returns nothing for a value of another type.

// The result has no characters, and a length of 1, if the string cannot be read.
std::optional<StringContent> AsString(const Value& value, ValueReader& reader);
std::optional<Container> AsContainer(const Value& value, ValueReader& reader);
// Returns what a smart pointer, a std::atomic, a std::array or a std::optional holds. The result
// has no type for an empty std::optional.
std::optional<Value> Unwrap(const Value& value, ValueReader& reader);

// Returns the elements of a std::tuple in order. Other types have none.
std::vector<Field> TupleElements(const Die& type, ValueReader& reader);

}  // namespace treefall::variables
