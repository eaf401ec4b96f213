#include "agent/inspect/python_objects.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <filesystem>

#include "absl/strings/numbers.h"
#include "common/text/unicode.h"

namespace treefall::inspect {
namespace {

// These offsets are the same in every supported version.
constexpr uint64_t kType = 8, kSize = 16, kFirstItem = 24;
constexpr uint64_t kTypeName = 24, kTypeFlags = 168, kHeapType = 1 << 9;
constexpr uint64_t kStringState = 32, kBytesText = 32, kDictKeys = 32, kDictValues = 40;
constexpr uint64_t kSetUsed = 24, kSetMask = 32, kSetTable = 40;
constexpr uint64_t kTypeSize = 32, kTypeMembers = 240, kTypeBase = 256, kTypeDictOffset = 288;
constexpr uint64_t kTypeItemSize = 40, kTypeDict = 264, kTypeMro = 344;
constexpr uint64_t kDequeFirstBlock = 24, kDequeFirstIndex = 40, kDequeBlockItems = 64;
constexpr uint64_t kInlineValues = 1 << 2, kManagedDict = 1 << 4;
constexpr uint64_t kMemberBytes = 40, kMemberKind = 8, kMemberOffset = 16;
constexpr int32_t kSlotMember = 16;  // T_OBJECT_EX.
// A context keeps its variables in a hash trie. See Python/hamt.c.
constexpr uint64_t kContextVariables = 24, kTrieRoot = 16, kNodePairs = 32, kNodeChildren = 16;
constexpr uint64_t kNodeWidth = 32;

constexpr int kMaxValueDepth = 3;
constexpr size_t kMaxContainerItems = 50;
constexpr size_t kMaxDictSlots = 1000;
constexpr size_t kMaxBases = 32, kMaxTrieNodes = 100'000;
constexpr size_t kMaxSecretChars = 8192;

void AppendQuoted(std::string_view text, bool is_bytes, std::string& out) {
  const bool needs_double_quotes = text.find('\'') != text.npos && text.find('"') == text.npos;
  const char quote = needs_double_quotes ? '"' : '\'';
  out.append(is_bytes ? "b" : "") += quote;
  for (const char c : text) {
    const auto byte = static_cast<unsigned char>(c);
    if (c == quote || c == '\\') {
      (out += '\\') += c;
    } else if (c == '\n' || c == '\r' || c == '\t') {
      out += c == '\n' ? "\\n" : c == '\r' ? "\\r" : "\\t";
    } else if (byte < ' ' || byte == 0x7f || (is_bytes && byte > 0x7f)) {
      out += fmt::format("\\x{:02x}", byte);
    } else {
      out += c;
    }
  }
  out += quote;
}

std::pair<const char*, const char*> BracketsOf(std::string_view container, size_t size) {
  if (container == "list") return {"[", "]"};
  if (container == "tuple") return {"(", size == 1 ? ",)" : ")"};
  if (container == "collections.deque") return {"deque([", "])"};
  if (container == "set" && size == 0) return {"set(", ")"};
  return {"{", "}"};
}

std::string FloatText(double value) {
  const std::string text = fmt::format("{}", value);
  return text.find_first_of(".en") == std::string::npos ? text + ".0" : text;
}

}  // namespace

const PythonObjects::Type& PythonObjects::TypeOf(uint64_t object) {
  const uint64_t address = memory_.Word(object + kType);
  const auto [known, is_new] = types_.try_emplace(address);
  if (is_new) known->second = ReadType(address);
  return known->second;
}

PythonObjects::Type PythonObjects::ReadType(uint64_t address) {
  const auto name_of = [&](uint64_t type) {
    return memory_.CString(memory_.Word(type + kTypeName), 200);
  };
  const auto is_builtin = [&](uint64_t type) {
    return (memory_.Word(type + kTypeFlags) & kHeapType) == 0;
  };
  Type type{name_of(address), is_builtin(address)};
  if (type.is_builtin) return type;
  for (size_t i = 0; i < kMaxBases && !is_builtin(address); ++i) {
    Fields slots;
    for (uint64_t member = memory_.Word(address + kTypeMembers), count = 0;
         memory_.Word(member) != 0 && count < kMaxContainerItems; member += kMemberBytes, ++count) {
      if (memory_.Read<int32_t>(member + kMemberKind) != kSlotMember) continue;
      slots.emplace_back(memory_.CString(memory_.Word(member), 200),
                         memory_.Word(member + kMemberOffset));
    }
    type.slots.insert(type.slots.begin(), slots.begin(), slots.end());
    address = memory_.Word(address + kTypeBase);
  }
  type.is_plain = name_of(address) == "object";
  return type;
}

// The fields of a library's object are its internals, unless it is a record, such as a dataclass.
bool PythonObjects::ShowsFields(uint64_t type) {
  // The attributes of dataclasses, attrs classes, pydantic's models, and Django's and peewee's.
  constexpr std::string_view kMarkers[] = {"__dataclass_fields__", "__attrs_attrs__",
                                           "__fields_set__", "DoesNotExist"};
  const auto [known, is_new] = shows_fields_.try_emplace(type);
  if (!is_new) return known->second;
  if (is_in_app_ && is_in_app_(Name(Lookup(memory_.Word(type + kTypeDict), "__module__"))))
    return known->second = true;
  for (const uint64_t base : Items(memory_.Word(type + kTypeMro), kMaxBases)) {
    for (const auto& [key, value] : Entries(memory_.Word(base + kTypeDict), kMaxDictSlots)) {
      if (std::ranges::find(kMarkers, Name(key)) != std::end(kMarkers)) return known->second = true;
    }
  }
  return false;
}

std::string_view PythonObjects::BuiltinType(uint64_t object) {
  const Type& type = TypeOf(object);
  return type.is_builtin ? type.name : std::string_view();
}

bool PythonObjects::IsA(uint64_t object, std::string_view type_name) {
  const uint64_t type = memory_.Word(object + kType);
  const auto [known, is_new] = bases_.try_emplace(type);
  if (is_new) {
    for (const uint64_t base : Items(memory_.Word(type + kTypeMro), kMaxBases)) {
      known->second.push_back(memory_.CString(memory_.Word(base + kTypeName), 200));
    }
  }
  return std::ranges::find(known->second, type_name) != known->second.end();
}

const std::string& PythonObjects::Name(uint64_t string) {
  const auto [known, is_new] = names_.try_emplace(string);
  if (is_new) known->second = String(string, 200).value_or("");
  return known->second;
}

std::optional<std::string> PythonObjects::String(uint64_t object, size_t limit) {
  if (BuiltinType(object) != "str") return std::nullopt;
  const uint64_t state = memory_.Word(object + kStringState);
  const uint64_t width = state >> 2 & 7;
  const bool is_compact = (state & 32) != 0, is_ascii = (state & 64) != 0;
  if (!is_compact || (width != 1 && width != 2 && width != 4)) return std::nullopt;
  std::string units = memory_.Bytes(object + (is_ascii ? layout_.ascii_text : layout_.other_text),
                                    width * std::min(memory_.Word(object + kSize), limit));
  if (is_ascii) return units;
  std::u32string characters(units.size() / width, 0);
  for (size_t i = 0; i < characters.size(); ++i) {
    std::memcpy(&characters[i], &units[i * width], width);
    if (characters[i] > 0x10ffff) return std::nullopt;
  }
  return EncodeText(characters);
}

std::optional<std::string> PythonObjects::Bytes(uint64_t object, size_t limit) {
  if (BuiltinType(object) != "bytes") return std::nullopt;
  return memory_.Bytes(object + kBytesText, std::min(memory_.Word(object + kSize), limit));
}

std::vector<uint64_t> PythonObjects::Items(uint64_t tuple_or_list, size_t limit) {
  const std::string_view type = BuiltinType(tuple_or_list);
  if (type != "tuple" && type != "list") return {};
  // From 3.14 a tuple keeps its hash before its items.
  const uint64_t first = type == "list"
                             ? memory_.Word(tuple_or_list + kFirstItem)
                             : tuple_or_list + kFirstItem + (layout_.minor >= 14 ? 8 : 0);
  std::vector<uint64_t> items(std::min(memory_.Word(tuple_or_list + kSize), limit));
  for (size_t i = 0; i < items.size(); ++i) items[i] = memory_.Word(first + 8 * i);
  return items;
}

// A deque is a list of blocks, each with its items between the links to its two neighbours.
std::vector<uint64_t> PythonObjects::DequeItems(uint64_t deque, size_t limit) {
  if (TypeName(deque) != "collections.deque") return {};
  std::vector<uint64_t> items(std::min(memory_.Word(deque + kSize), limit));
  uint64_t block = memory_.Word(deque + kDequeFirstBlock);
  uint64_t index = memory_.Word(deque + kDequeFirstIndex);
  for (uint64_t& item : items) {
    item = memory_.Word(block + 8 * ++index);
    if (index != kDequeBlockItems) continue;
    block = memory_.Word(block + 8 * (index + 1));
    index = 0;
  }
  return items;
}

std::vector<uint64_t> PythonObjects::Members(uint64_t set, size_t limit) {
  if (BuiltinType(set) != "set" && BuiltinType(set) != "frozenset") return {};
  const uint64_t table = memory_.Word(set + kSetTable);
  // A set does not shrink, so its table may be far larger than its members need.
  const uint64_t last = std::min(memory_.Word(set + kSetMask), std::max(32 * limit, kMaxDictSlots));
  limit = std::min(limit, memory_.Word(set + kSetUsed));
  std::vector<uint64_t> members;
  for (uint64_t i = 0; i <= last && members.size() < limit; ++i) {
    const auto entry = memory_.Read<std::array<uint64_t, 2>>(table + 16 * i);
    if (!entry) break;
    const auto [member, hash] = *entry;
    if (member != 0 && hash != ~uint64_t{0}) members.push_back(member);  // -1 marks a removal.
  }
  return members;
}

std::vector<std::pair<uint64_t, uint64_t>> PythonObjects::Entries(uint64_t dict, size_t limit) {
  if (BuiltinType(dict) != "dict") return {};
  return EntriesOfKeys(memory_.Word(dict + kDictKeys), memory_.Word(dict + kDictValues), limit);
}

PythonObjects::Pairs PythonObjects::EntriesOfKeys(uint64_t keys, uint64_t values, size_t limit) {
  if (values != 0 && layout_.minor >= 13) values += 8;  // The array has a header.
  uint64_t count = 0, entry = 0, step = 24;
  if (layout_.minor <= 10) {
    const uint64_t slots = memory_.Word(keys + 8);
    count = memory_.Word(keys + 32);
    entry = keys + 40 + slots * (slots <= 0xff ? 1 : slots <= 0xffff ? 2 : 4);
  } else {
    const uint64_t sizes = memory_.Word(keys + 8);
    count = memory_.Word(keys + 24);
    entry = keys + 32 + (uint64_t{1} << (sizes >> 8 & 63));
    if ((sizes >> 16 & 255) != 0) step = 16;  // A dict with only string keys stores no hashes.
  }
  std::vector<std::pair<uint64_t, uint64_t>> entries;
  const uint64_t max_slots = std::max(limit, kMaxDictSlots);
  for (uint64_t i = 0; i < std::min(count, max_slots) && entries.size() < limit; ++i) {
    entry += step;
    const uint64_t value = memory_.Word(values != 0 ? values + 8 * i : entry - 8);
    if (value != 0) entries.emplace_back(memory_.Word(entry - 16), value);
  }
  return entries;
}

uint64_t PythonObjects::Lookup(uint64_t dict, std::string_view key) {
  for (const auto& [name, value] : Entries(dict, kMaxDictSlots)) {
    if (String(name, key.size() + 1) == key) return value;
  }
  return 0;
}

// See _PyObject_GetDictPtr in Objects/object.c, which changes in each version from 3.11.
PythonObjects::Pairs PythonObjects::AttributesOf(uint64_t object, size_t limit) {
  const uint64_t type = memory_.Word(object + kType), flags = memory_.Word(type + kTypeFlags);
  if (layout_.minor <= 10 || (flags & kManagedDict) == 0) {
    uint64_t offset = memory_.Word(type + kTypeDictOffset);
    // In a subclass of int or tuple, it counts back from the end of the items.
    if (static_cast<int64_t>(offset) < 0) {
      const uint64_t size = memory_.Word(object + kSize), items = std::min(size, -size);
      offset += (memory_.Word(type + kTypeSize) + items * memory_.Word(type + kTypeItemSize) + 7) &
                ~uint64_t{7};
    }
    return offset != 0 ? Entries(memory_.Word(object + offset), limit) : Pairs();
  }
  const uint64_t dict = memory_.Word(object - 24);
  uint64_t values = 0;
  if (layout_.minor == 11) {
    values = memory_.Word(object - 32);
  } else if (layout_.minor == 12) {
    if ((dict & 1) != 0) values = dict + 1;
  } else if (dict == 0 && (flags & kInlineValues) != 0) {
    values = object + memory_.Word(type + kTypeSize);
  }
  if (values == 0) return Entries(dict, limit);
  const uint64_t shared_keys = memory_.Word(type + (layout_.minor == 11 ? 872 : 880));
  return EntriesOfKeys(shared_keys, values, limit);
}

PythonObjects::Fields PythonObjects::FieldsOf(uint64_t object) {
  const Type& type = TypeOf(object);
  Fields fields;
  if (!type.is_plain) return fields;
  for (const auto& [name, offset] : type.slots) {
    if (const uint64_t value = memory_.Word(object + offset)) fields.emplace_back(name, value);
  }
  for (const auto& [key, value] : AttributesOf(object, kMaxContainerItems)) {
    if (auto name = String(key, 200)) fields.emplace_back(*std::move(name), value);
  }
  std::erase_if(fields, [](const auto& field) { return field.first.starts_with("__"); });
  return fields;
}

uint64_t PythonObjects::Field(uint64_t object, std::string_view name) {
  for (const auto& [each, offset] : TypeOf(object).slots) {
    if (each == name) return memory_.Word(object + offset);
  }
  for (const auto& [key, value] : AttributesOf(object, kMaxDictSlots)) {
    if (Name(key) == name) return value;
  }
  return 0;
}

uint64_t PythonObjects::ContextValue(uint64_t context, uint64_t variable) {
  if (variable == 0 || !BuiltinType(context).ends_with("Context")) return 0;
  std::vector<uint64_t> nodes{memory_.Word(memory_.Word(context + kContextVariables) + kTrieRoot)};
  for (size_t next = 0; next < nodes.size() && nodes.size() < kMaxTrieNodes; ++next) {
    const uint64_t node = nodes[next];
    const std::string_view type = BuiltinType(node);
    if (type == "hamt_array_node") {
      for (uint64_t i = 0; i < kNodeWidth; ++i)
        nodes.push_back(memory_.Word(node + kNodeChildren + 8 * i));
    } else if (type == "hamt_bitmap_node" || type == "hamt_collision_node") {
      for (uint64_t i = 0; i < std::min(memory_.Word(node + kSize) / 2, kNodeWidth); ++i) {
        const uint64_t pair = node + kNodePairs + 16 * i, key = memory_.Word(pair);
        if (key == variable) return memory_.Word(pair + 8);
        if (key == 0) nodes.push_back(memory_.Word(pair + 8));
      }
    }
  }
  return 0;
}

std::optional<int64_t> PythonObjects::Int64(uint64_t object) {
  int64_t value = 0;
  if (BuiltinType(object) != "int" || !absl::SimpleAtoi(Integer(object).value_or(""), &value))
    return std::nullopt;
  return value;
}

std::optional<std::pair<bool, unsigned __int128>> PythonObjects::SignAndMagnitude(
    uint64_t integer) {
  const uint64_t size = memory_.Word(integer + kSize);
  const bool is_tagged = layout_.minor >= 12;
  const bool is_negative = is_tagged ? (size & 3) == 2 : static_cast<int64_t>(size) < 0;
  const uint64_t digits = is_tagged ? size >> 3 : is_negative ? -size : size;
  if (digits > 5) return std::nullopt;
  unsigned __int128 value = 0;
  for (uint64_t i = digits; i-- > 0;) {
    if (value >> (128 - 30) != 0) return std::nullopt;
    value = value << 30 | memory_.Read<uint32_t>(integer + kFirstItem + 4 * i).value_or(0);
  }
  return std::pair(is_negative, value);
}

std::optional<std::string> PythonObjects::Integer(uint64_t object) {
  const auto value = SignAndMagnitude(object);
  if (!value) return std::nullopt;
  return fmt::format("{}{}", value->first ? "-" : "", value->second);
}

std::string PythonObjects::Show(std::string_view name, uint64_t object) {
  std::string text;
  Append(name, object, 0, text);
  return text;
}

void PythonObjects::Append(std::string_view name, uint64_t object, int depth, std::string& out) {
  const std::string_view type = BuiltinType(object);
  std::optional<std::string> text =
      type == "bytes" ? Bytes(object, MaxTextBytes()) : String(object, MaxTextBytes());
  const Secrecy secrecy = rules_.names.Match(name, text.value_or(""));
  if (type == "NoneType") {
    out += "None";
  } else if (type == "bool") {
    out += Integer(object) == "0" ? "False" : "True";
  } else if (secrecy != kNoSecret) {
    LearnSecrets(object, secrecy == kSurelySecret, depth);
    out += kMasked;
  } else if (text) {
    AppendQuoted(*text, type == "bytes", out);
  } else if (text = type == "int" ? Integer(object) : std::nullopt; text) {
    out += *text;
  } else if (type == "float") {
    out += FloatText(memory_.Read<double>(object + kSize).value_or(0));
  } else if (depth < kMaxValueDepth && (type == "list" || type == "tuple" || type == "dict" ||
                                        type == "set" || TypeName(object) == "collections.deque")) {
    AppendContainer(TypeName(object), object, depth, out);
  } else {
    AppendObject(object, depth, out);
  }
}

void PythonObjects::AppendObject(uint64_t object, int depth, std::string& out) {
  const std::string_view full_name = TypeName(object);
  const std::string type(full_name.substr(full_name.rfind('.') + 1));
  if (const auto named = object_names_.find(object); named != object_names_.end()) {
    out += fmt::format("<{} {}>", type, named->second);
  } else if (const auto path = IsA(object, "PurePath") ? PathText(object) : std::nullopt) {
    AppendQuoted(*path, false, out.append(type).append("("));
    out += ')';
  } else if (const auto uuid = IsA(object, "UUID") && BuiltinType(Field(object, "int")) == "int"
                                   ? SignAndMagnitude(Field(object, "int"))
                                   : std::nullopt) {
    std::string digits = fmt::format("{:032x}", uuid->second);
    for (const size_t at : {20, 16, 12, 8}) digits.insert(at, "-");
    out += fmt::format("{}('{}')", type, digits);
  } else if (depth <= kMaxValueDepth && IsA(object, "Enum") && Field(object, "_value_") != 0) {
    const std::string& member = Name(Field(object, "_name_"));
    out += fmt::format("<{}{}{}: ", type, member.empty() ? "" : ".", member);
    Append(member, Field(object, "_value_"), depth + 1, out);
    out += '>';
  } else if (Fields fields = depth < kMaxValueDepth && TypeOf(object).is_plain &&
                                     ShowsFields(memory_.Word(object + kType))
                                 ? FieldsOf(object)
                                 : Fields();
             !fields.empty()) {
    AppendFields(type, std::move(fields), depth, out);
  } else {
    out += type.empty() ? "<unreadable>" : "<" + type + ">";
  }
}

// A path keeps its parts, and from 3.12 the arguments that it was made of.
std::optional<std::string> PythonObjects::PathText(uint64_t path) {
  const uint64_t parts = Field(path, layout_.minor <= 11 ? "_parts" : "_raw_paths");
  if (BuiltinType(parts) != "list" || memory_.Word(parts + kSize) > kMaxContainerItems)
    return std::nullopt;
  std::filesystem::path joined;
  for (const uint64_t part : Items(parts, kMaxContainerItems))
    joined /= String(part, MaxTextBytes()).value_or("");
  return joined.empty() ? "." : joined.string();
}

void PythonObjects::AppendFields(const std::string& type, Fields fields, int depth,
                                 std::string& out) {
  const auto is_private = [](const auto& field) { return field.first.starts_with('_'); };
  Fields private_fields;
  std::ranges::copy_if(fields, std::back_inserter(private_fields), is_private);
  std::erase_if(fields, is_private);
  std::ranges::move(private_fields, std::back_inserter(fields));
  out.append(type) += '(';
  size_t shown = 0;
  for (; shown < fields.size() && out.size() < MaxTextBytes(); ++shown) {
    const auto& [name, value] = fields[shown];
    out.append(shown > 0 ? ", " : "").append(name) += '=';
    Append(name, value, depth + 1, out);
  }
  out += shown < fields.size() ? ", ...)" : ")";
}

void PythonObjects::LearnSecrets(uint64_t object, bool is_sure, int depth) {
  const auto text = BuiltinType(object) == "bytes" ? Bytes(object, kMaxSecretChars)
                                                   : String(object, kMaxSecretChars);
  if (text && (is_sure || IsUnlikeOtherText(*text))) secrets_.Add(*text);
  if (depth >= kMaxValueDepth) return;
  // Items next to a secret, such as a user name, are common in other text, so they are not certain.
  for (const uint64_t item : Items(object, kMaxContainerItems))
    LearnSecrets(item, false, depth + 1);
  for (const auto& [key, value] : Entries(object, kMaxContainerItems)) {
    LearnSecrets(value, rules_.names.Match(String(key, 200).value_or("")) == kSurelySecret,
                 depth + 1);
  }
}

void PythonObjects::AppendContainer(std::string_view type, uint64_t object, int depth,
                                    std::string& out) {
  auto entries = Entries(object, kMaxContainerItems);
  for (const auto read :
       {&PythonObjects::Items, &PythonObjects::Members, &PythonObjects::DequeItems}) {
    for (const uint64_t item : (this->*read)(object, kMaxContainerItems))
      entries.emplace_back(0, item);
  }
  const auto [open, close] = BracketsOf(type, entries.size());
  out += open;
  size_t shown = 0;
  for (; shown < entries.size() && out.size() < MaxTextBytes(); ++shown) {
    const auto [key, value] = entries[shown];
    if (shown > 0) out += ", ";
    if (key != 0) {
      Append("", key, depth + 1, out);
      out += ": ";
    }
    Append(String(key, 200).value_or(""), value, depth + 1, out);
  }
  if (shown < memory_.Word(object + (type == "set" ? kSetUsed : kSize))) out += ", ...";
  out += close;
}

}  // namespace treefall::inspect
