#include "agent/inspect/variables/value.h"

#include <algorithm>

namespace treefall::variables {
namespace {

constexpr size_t kMaxNestedStructs = 50;
constexpr uint64_t kMaxBitFieldBits = 128;

}  // namespace

Bits BitsOf(std::string_view bytes) {
  Bits bits(8 * bytes.size());
  for (size_t i = 0; i < bits.size(); ++i) bits[i] = (bytes[i / 8] >> (i % 8) & 1) != 0;
  return bits;
}

std::string ValueReader::Bytes(const Value& value, size_t size) const {
  if (value.address) return memory_(*value.address, size);
  const auto known = std::ranges::find(value.bits, std::optional<bool>()) - value.bits.begin();
  std::string bytes(std::min<size_t>(size, known / 8), '\0');
  for (size_t i = 0; i < 8 * bytes.size(); ++i) {
    if (value.bits[i] == true) bytes[i / 8] = static_cast<char>(bytes[i / 8] | 1 << (i % 8));
  }
  return bytes;
}

std::optional<uint64_t> ValueReader::Word(const Value& value) const {
  const std::optional<uint64_t> size = value.type.Size();
  if (!size || *size > sizeof(uint64_t)) return std::nullopt;
  return WordOf(Bytes(value, *size), *size);
}

std::optional<Value> ValueReader::Pointee(const Value& pointer) const {
  if (pointer.target) return Part(*pointer.target, {.type = pointer.type.Type()});
  const std::optional<uint64_t> address = Word(pointer);
  if (!address) return std::nullopt;
  return Value{pointer.type.Type(), address};
}

Value ValueReader::Part(const Value& whole, const Field& field) const {
  if (whole.address && field.bit_size == 0) {
    return {field.type, *whole.address + field.bit_offset / 8};
  }
  Value part{field.type, std::nullopt, whole.bits};
  uint64_t skipped = field.bit_offset;
  if (whole.address) {
    part.bits = BitsOf(memory_(*whole.address + skipped / 8, kMaxBitFieldBits / 8 + 1));
    skipped %= 8;
  }
  part.bits.erase(part.bits.begin(),
                  part.bits.begin() + static_cast<ptrdiff_t>(std::min(skipped, part.bits.size())));
  if (field.bit_size != 0) {
    part.bits.resize(std::min(field.bit_size, kMaxBitFieldBits));
    const std::optional<bool> sign = field.type.IsSigned() ? part.bits.back() : false;
    part.bits.resize(kMaxBitFieldBits, sign);
  }
  return part;
}

const std::vector<Field>& ValueReader::Fields(const Die& type) {
  const auto [known, is_new] = fields_.try_emplace(type.id());
  if (is_new) known->second = FieldsOf(type);
  return known->second;
}

std::optional<Value> ValueReader::Find(const Value& value, std::string_view name) {
  std::vector<Value> structs{value};
  for (size_t next = 0; next < std::min(structs.size(), kMaxNestedStructs); ++next) {
    for (const Field& field : Fields(structs[next].type)) {
      if (field.name == name) return Part(structs[next], field);
      if (field.type.IsStruct()) structs.push_back(Part(structs[next], field));
    }
  }
  return std::nullopt;
}

}  // namespace treefall::variables
