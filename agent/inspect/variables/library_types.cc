#include "agent/inspect/variables/library_types.h"

#include <algorithm>

namespace treefall::variables {
namespace {

// A greater length comes from an object that is damaged or has not been constructed.
constexpr uint64_t kMaxLength = uint64_t{1} << 40;
constexpr int kMaxWrappers = 8;

using Names = std::initializer_list<std::string_view>;

std::string_view TemplateOf(const Die& type) {
  return type.name().substr(0, type.name().find('<'));
}

bool IsAnyOf(std::string_view name, Names names) { return std::ranges::count(names, name) > 0; }

// The fields' names differ between the libraries, and between their versions.
std::optional<Value> FindAny(const Value& value, Names names, ValueReader& reader) {
  for (const std::string_view name : names) {
    if (std::optional<Value> found = reader.Find(value, name)) return found;
  }
  return std::nullopt;
}

// Like FindAny, for a number or a pointer that may be the first thing in a pair or a tuple.
std::optional<Value> FindScalar(const Value& value, Names names, ValueReader& reader) {
  std::optional<Value> found = FindAny(value, names, reader);
  for (int depth = 0; found && found->type.IsStruct(); ++depth) {
    const std::vector<Field>& fields = reader.Fields(found->type);
    const auto first = std::ranges::find_if(fields, [&](const Field& field) {
      return !field.type.IsStruct() || !reader.Fields(field.type).empty();
    });
    if (first == fields.end() || depth == kMaxWrappers) return std::nullopt;
    found = reader.Part(*found, *first);
  }
  return found;
}

std::optional<uint64_t> FindWord(const Value& value, Names names, ValueReader& reader) {
  const std::optional<Value> found = FindScalar(value, names, reader);
  return found ? reader.Word(*found) : std::nullopt;
}

StringContent StringAt(const Value& string, std::optional<uint64_t> address,
                       std::optional<uint64_t> length) {
  if (length == 0) return {};
  if (address && length && *length < kMaxLength) return {{.address = address}, *length};
  // Address 0 is unreadable, and a value with no address is optimized out.
  return {{.address = string.address ? std::optional<uint64_t>(0) : std::nullopt}, 1};
}

// Clang only declares std::string, and leaves its fields to the library's debug information. These
// two therefore go by the libraries' stable ABIs.
StringContent ReadLibstdcxxString(const Value& string, const ValueReader& reader) {
  const auto word = [&](uint64_t index) {
    return WordOf(reader.Bytes(reader.Part(string, {.bit_offset = 64 * index}), sizeof index));
  };
  const std::optional<uint64_t> data = word(0), length = word(1), capacity = word(2);
  const bool is_short = string.address && data == *string.address + 16;
  const bool fits = length <= (is_short ? 15 : capacity.value_or(kMaxLength));
  return StringAt(string, data, fits ? length : std::nullopt);
}

StringContent ReadLibcxxString(const Value& string, const ValueReader& reader) {
  const std::string bytes = reader.Bytes(string, 24);
  if (bytes.size() < 24) return StringAt(string, std::nullopt, std::nullopt);
  const auto first = static_cast<uint8_t>(bytes[0]);
  if (first % 2 == 0 && first / 2 < 23) return {reader.Part(string, {.bit_offset = 8}), first / 2U};
  const std::optional<uint64_t> length = WordOf(bytes.substr(8));
  const bool fits = first % 2 == 1 && length <= WordOf(bytes);
  return StringAt(string, WordOf(bytes.substr(16)), fits ? length : std::nullopt);
}

// Returns the number of elements between two pointers.
std::optional<uint64_t> Distance(const std::optional<Value>& from, const std::optional<Value>& to,
                                 const ValueReader& reader) {
  if (!from || !to) return std::nullopt;
  const std::optional<uint64_t> start = reader.Word(*from), end = reader.Word(*to);
  const uint64_t size = from->type.Type().Size().value_or(0);
  if (!start || !end || size == 0 || *end < *start || (*end - *start) % size != 0) return {};
  return (*end - *start) / size;
}

// For libstdc++'s vector, vector<bool> and deque.
std::optional<uint64_t> LengthOfRange(const Value& start, const Value& end, ValueReader& reader) {
  if (start.type.IsPointer()) return Distance(start, end, reader);
  const auto between = [&](const Value& a, const char* from, const Value& b, const char* to) {
    return Distance(reader.Find(a, from), reader.Find(b, to), reader);
  };
  if (const std::optional<uint64_t> bits = FindWord(end, {"_M_offset"}, reader)) {
    const std::optional<uint64_t> words = between(start, "_M_p", end, "_M_p");
    return words ? std::optional(64 * *words + *bits) : std::nullopt;
  }
  const auto blocks = between(start, "_M_node", end, "_M_node");
  const auto block = between(start, "_M_first", start, "_M_last");
  const auto before = between(start, "_M_first", start, "_M_cur");
  const auto after = between(end, "_M_first", end, "_M_cur");
  if (!blocks || !block || !before || !after) return std::nullopt;
  return *blocks * *block + *after - *before;
}

std::optional<Container> AsStandardContainer(const Value& value, ValueReader& reader) {
  const std::string_view name = TemplateOf(value.type);
  Container container{"std::" + std::string(name)};
  const auto start = FindAny(value, {"_M_start", "__begin_"}, reader);
  const auto end = FindAny(value, {"_M_finish", "__end_"}, reader);
  // libc++ before version 20 keeps a size in a pair, with an allocator or a function object.
  const auto size = FindScalar(value,
                               {"_M_node_count", "_M_element_count", "_M_size", "_M_extent_value",
                                "__size_", "__size_alloc_", "__pair3_", "__p2_"},
                               reader);
  if (size) {
    container.length = reader.Word(*size);
  } else if (start && end) {
    container.length = LengthOfRange(*start, *end, reader);
  } else {
    return std::nullopt;
  }
  return container;
}

}  // namespace

std::optional<StringContent> AsString(const Value& value, ValueReader& reader) {
  const std::string_view name = value.type.name();
  if (!value.type.IsStruct()) return std::nullopt;
  if (name == "basic_string<char, std::char_traits<char>, std::allocator<char> >" &&
      value.type.Size().value_or(32) == 32) {
    return ReadLibstdcxxString(value, reader);
  }
  if (name == "basic_string<char, std::__1::char_traits<char>, std::__1::allocator<char> >") {
    return ReadLibcxxString(value, reader);
  }
  std::optional<Value> data, length;
  if (name.starts_with("basic_string_view<char,")) {
    data = FindScalar(value, {"_M_str", "__data_", "__data"}, reader);
    length = FindScalar(value, {"_M_len", "__size_", "__size"}, reader);
  } else if (const uint64_t language = value.type.Unit().Number(DW_AT_language).value_or(0);
             (language == DW_LANG_Rust && IsAnyOf(name, {"&str", "&mut str", "String"})) ||
             (language == DW_LANG_Go && name == "string")) {
    data = FindScalar(value, {"data_ptr", "ptr", "str"}, reader);
    length = FindScalar(value, {"length", "len"}, reader);
  }
  if (!data || !length) return std::nullopt;
  return StringAt(value, reader.Word(*data), reader.Word(*length));
}

std::optional<Container> AsContainer(const Value& value, ValueReader& reader) {
  const std::string_view name = TemplateOf(value.type);
  std::optional<Container> container;
  if (IsAnyOf(name, {"vector", "deque", "list", "map", "multimap", "set", "multiset", "span",
                     "unordered_map", "unordered_multimap", "unordered_set", "unordered_multiset",
                     "queue", "stack", "priority_queue"})) {
    container = AsStandardContainer(value, reader);
  } else if (const uint64_t language = value.type.Unit().Number(DW_AT_language).value_or(0);
             (language == DW_LANG_Rust && (name.starts_with("&[") || name.starts_with("&mut ["))) ||
             (language == DW_LANG_Go && name.starts_with("[]"))) {
    container = {"slice", FindWord(value, {"length", "len"}, reader)};
  } else if (language == DW_LANG_Rust &&
             IsAnyOf(name, {"Vec", "VecDeque", "HashMap", "HashSet", "BTreeMap", "BTreeSet"})) {
    container = {std::string(name), FindWord(value, {"items", "length", "len"}, reader)};
  }
  if (container && container->length >= kMaxLength) container->length.reset();
  return container;
}

std::vector<Field> TupleElements(const Die& type, ValueReader& reader) {
  if (TemplateOf(type) != "tuple") return {};
  std::vector<Field> elements = reader.Fields(type);
  // libc++ has the elements in a member, and libstdc++ has them in its bases, last first.
  if (elements.size() == 1 && elements[0].name == "__base_") return reader.Fields(elements[0].type);
  std::erase_if(elements, [](const Field& field) { return field.name != "_M_head_impl"; });
  std::ranges::reverse(elements);
  return elements;
}

std::optional<Value> Unwrap(const Value& value, ValueReader& reader) {
  const std::string_view name = TemplateOf(value.type);
  if (name == "shared_ptr" || (name == "unique_ptr" && value.type.Size() == sizeof(uint64_t))) {
    return FindScalar(value, {"_M_ptr", "_M_t", "__ptr_"}, reader);
  }
  if (name == "atomic") return FindAny(value, {"_M_i", "_M_p", "__a_value"}, reader);
  if (name == "array") return FindAny(value, {"_M_elems", "__elems_"}, reader);
  if (name != "optional") return std::nullopt;
  const std::optional<uint64_t> has_value = FindWord(value, {"_M_engaged", "__engaged_"}, reader);
  if (!has_value) return std::nullopt;
  return *has_value != 0 ? FindAny(value, {"_M_value", "__val_"}, reader) : Value();
}

}  // namespace treefall::variables
