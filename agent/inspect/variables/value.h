// The typed value of a variable or of a part of one, and how its bytes are read.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "agent/inspect/variables/frame.h"

namespace treefall::variables {

// Least significant first. A bit that the compiler did not keep is absent, as are all past the end.
using Bits = std::vector<std::optional<bool>>;

Bits BitsOf(std::string_view bytes);

struct Value {
  Die type;
  std::optional<uint64_t> address;  // Present if the whole value is in memory.
  Bits bits;                        // Otherwise, what is known of it.
  // For a pointer that was optimized out, the value that it would point at.
  std::shared_ptr<const Value> target;
};

class ValueReader {
 public:
  explicit ValueReader(MemoryReader memory) : memory_(std::move(memory)) {}

  // Returns up to `size` bytes from the start of a value, stopping at the first that is unknown.
  std::string Bytes(const Value& value, size_t size) const;
  // Reads a pointer, or an integer of up to 64 bits. It does not extend the sign.
  std::optional<uint64_t> Word(const Value& value) const;
  // Returns the value that a pointer or a reference points at.
  std::optional<Value> Pointee(const Value& pointer) const;
  Value Part(const Value& whole, const Field& field) const;

  // Like FieldsOf, with a cache.
  const std::vector<Field>& Fields(const Die& type);
  // Returns the least deeply nested field that has this name.
  std::optional<Value> Find(const Value& value, std::string_view name);

 private:
  MemoryReader memory_;
  std::map<const void*, std::vector<Field>> fields_;
};

}  // namespace treefall::variables
