#include "agent/inspect/variables/value_printer.h"

#include <fmt/format.h>

#include <algorithm>
#include <limits>

#include "agent/inspect/variables/library_types.h"
#include "agent/inspect/variables/scalar_text.h"
#include "common/masking/text_masking.h"

namespace treefall::variables {
namespace {

constexpr int kMaxPartsPerVariable = 300;
constexpr uint64_t kMaxArrayItems = 50;
constexpr char kOptimizedOut[] = "<optimized out>";
constexpr char kUnreadable[] = "<unreadable>";

std::string Missing(const Value& value) { return value.address ? kUnreadable : kOptimizedOut; }

std::string TypeText(const Die& type) {
  return fmt::format("<{}>", type.name().empty() ? "unknown type" : type.name());
}

bool IsCharType(const Die& type) {
  const uint64_t encoding = type.Number(DW_AT_encoding).value_or(0);
  return type.tag() == DW_TAG_base_type && type.Size() == 1 &&
         (encoding == DW_ATE_signed_char || encoding == DW_ATE_unsigned_char ||
          encoding == DW_ATE_UTF);
}

// Joins the texts of `count` items in braces, and stops once the result is past `max_bytes`.
std::string Braced(uint64_t count, uint64_t max_count, size_t max_bytes, const auto& item_text) {
  std::string text = "{";
  uint64_t shown = 0;
  for (; shown < std::min(count, max_count) && text.size() < max_bytes; ++shown) {
    text.append(shown > 0 ? ", " : "").append(item_text(shown));
  }
  return text + (shown < count ? ", ...}" : "}");
}

}  // namespace

std::string ValuePrinter::Show(std::string_view name, const Value& value) {
  steps_ = kMaxPartsPerVariable;
  return Masked(value, {name});
}

std::string ValuePrinter::Masked(const Value& value, Context context) {
  if (--steps_ < 0) return "...";
  const std::optional<Text> text = TextOf(value);
  const Secrecy secrecy = rules_.names.Match(context.name, text ? text->content : "");
  context.is_in_secret |= secrecy != kNoSecret;
  std::string shown;
  if (text) {
    const std::string escaped = Escaped(text->content, '"');
    if (context.is_in_secret && ShouldMaskEverywhere(text->content, secrecy)) {
      rules_.known.Add(text->content);
      rules_.known.Add(escaped);
    }
    shown = fmt::format("\"{}\"{}", escaped, text->is_complete ? "" : "...");
  } else {
    shown = Unmasked(value, context);
  }
  const bool is_harmless =
      shown == "true" || shown == "false" || shown == "0x0" || shown == kOptimizedOut;
  return secrecy == kNoSecret || is_harmless ? shown : kMasked;
}

std::optional<ValuePrinter::Text> ValuePrinter::TextOf(const Value& value) {
  std::optional<Value> characters;
  uint64_t length = UINT64_MAX;
  bool ends_at_nul = true;
  if (const std::optional<StringContent> string = AsString(value, reader_)) {
    characters = string->characters;
    length = string->length;
    ends_at_nul = false;
  } else if (value.type.tag() == DW_TAG_pointer_type && IsCharType(value.type.Type())) {
    characters = reader_.Pointee(value);
  } else if (const auto size = value.type.Length(); size && IsCharType(value.type.Type())) {
    characters = value;
    length = *size;
  }
  if (!characters) return std::nullopt;
  std::string content = reader_.Bytes(*characters, std::min(length, MaxTextBytes()));
  if (content.empty() && length > 0) return std::nullopt;
  if (const size_t nul = content.find('\0'); ends_at_nul && nul != std::string::npos) {
    return Text{content.substr(0, nul)};
  }
  const bool is_complete = content.size() == length;
  return Text{std::move(content), is_complete};
}

std::string ValuePrinter::Unmasked(const Value& value, const Context& context) {
  const Die& type = value.type;
  if (type.IsPointer()) return Pointer(value, context);
  const uint64_t size = type.Size().value_or(1);
  const bool has_bits = std::ranges::any_of(value.bits, &Bits::value_type::has_value);
  if (value.address ? size > 0 && reader_.Bytes(value, 1).empty() : !has_bits)
    return Missing(value);
  if (type.IsStruct()) return Struct(value, context);
  if (type.tag() == DW_TAG_array_type) return Array(value, context);
  if (type.name() == "decltype(nullptr)") return "0x0";
  if (size == 0 || size > kMaxScalarBytes) return TypeText(type);
  const std::string bytes = reader_.Bytes(value, size);
  // x87's format is padded from 10 bytes, and a location need not include the padding.
  const bool is_padded =
      type.name() == "long double" && std::numeric_limits<long double>::digits == 64;
  if (bytes.size() < (is_padded ? 10 : size)) return Missing(value);
  const std::string text = ScalarText(type, bytes);
  return text.empty() ? TypeText(type) : text;
}

std::string ValuePrinter::Pointer(const Value& value, Context context) {
  const std::optional<Value> target = reader_.Pointee(value);
  if (!target) return Missing(value);
  if (target->address == 0) return "0x0";
  if (value.type.IsReference()) return Masked(*target, context);
  std::string address =
      value.target ? "<synthetic pointer>" : fmt::format("{:#x}", target->address.value_or(0));
  if (target->type.tag() == DW_TAG_subroutine_type && context.follows_pointers) {
    const std::string function = function_at_(target->address.value_or(0));
    return function.empty() ? address : fmt::format("{} <{}>", address, function);
  }
  const bool is_opaque = !target->type.Size() && !AsString(*target, reader_);
  if (!std::exchange(context.follows_pointers, false) || is_opaque) return address;
  return address + " -> " + Masked(*target, context);
}

std::string ValuePrinter::Array(const Value& value, Context context) {
  const Die element = value.type.Type();
  const std::optional<uint64_t> length = value.type.Length(), size = element.Size();
  if (!length || !size) return "{...}";
  context.follows_pointers = false;
  return Braced(*length, kMaxArrayItems, MaxTextBytes(), [&](uint64_t index) {
    return Masked(reader_.Part(value, {.type = element, .bit_offset = 8 * *size * index}), context);
  });
}

std::string ValuePrinter::Struct(const Value& value, Context context) {
  if (const auto string = AsString(value, reader_)) return Missing(string->characters);
  if (const std::optional<Container> container = AsContainer(value, reader_)) {
    if (!container->length) return Missing(value);
    return fmt::format("{} of length {}", container->name, *container->length);
  }
  if (const std::optional<Value> inner = Unwrap(value, reader_)) {
    return inner->type ? Masked(*inner, context) : "std::nullopt";
  }
  if (value.type.IsDeclaration()) return TypeText(value.type);
  const std::vector<Field>& fields = reader_.Fields(value.type);
  if (fields.empty()) return Variant(value, context).value_or("{}");
  if (!std::exchange(context.shows_fields, false)) return "{...}";
  context.follows_pointers = false;
  if (const std::vector<Field> items = TupleElements(value.type, reader_); !items.empty()) {
    return Braced(items.size(), items.size(), MaxTextBytes(), [&](uint64_t index) {
      return Masked(reader_.Part(value, items[index]), context);
    });
  }
  return Braced(fields.size(), fields.size(), MaxTextBytes(), [&](uint64_t index) {
    context.name = fields[index].name;
    return fmt::format("{} = {}", context.name,
                       Masked(reader_.Part(value, fields[index]), context));
  });
}

// A Rust enum has one member for each variant, and a member whose value selects one of them.
std::optional<std::string> ValuePrinter::Variant(const Value& value, const Context& context) {
  const std::vector<Die> children = value.type.Children();
  const auto variants = std::ranges::find(children, int{DW_TAG_variant_part}, &Die::tag);
  if (variants == children.end()) return std::nullopt;
  const std::optional<Field> selector = FieldOf(variants->Reference(DW_AT_discr));
  const std::optional<uint64_t> selected =
      selector ? reader_.Word(reader_.Part(value, *selector)) : std::nullopt;
  if (selector && !selected) return Missing(value);
  std::vector<Field> active;
  for (const Die& variant : variants->Children()) {
    const bool is_default = variant.tag() == DW_TAG_variant && !variant.Has(DW_AT_discr_value);
    if ((is_default && active.empty()) ||
        (selected && variant.Number(DW_AT_discr_value) == selected))
      active = FieldsOf(variant);
  }
  if (active.empty()) return TypeText(value.type);
  const std::string fields = Masked(reader_.Part(value, active[0]), context);
  return std::string(active[0].name) + (fields == "{}" ? "" : " " + fields);
}

}  // namespace treefall::variables
