#include "agent/inspect/variables/scalar_text.h"

#include <fmt/format.h>

#include <bit>

#include "common/text/unicode.h"

namespace treefall::variables {
namespace {

template <typename Plain>
Plain PlainOf(std::string_view bytes) {
  Plain value{};
  bytes.copy(reinterpret_cast<char*>(&value), sizeof value);
  return value;
}

std::string IntegerText(std::string_view bytes, bool is_signed) {
  const auto value = PlainOf<unsigned __int128>(bytes);
  const size_t unused = 8 * (sizeof value - bytes.size());
  return is_signed ? fmt::to_string(static_cast<__int128>(value << unused) >> unused)
                   : fmt::to_string(value);
}

// Returns an enumerator, a set of flags such as "(kRead | kWrite)", or else the number.
std::string EnumText(const Die& type, std::string_view bytes) {
  const uint64_t mask = PlainOf<uint64_t>(std::string(bytes.size(), '\xff'));
  const auto value = PlainOf<uint64_t>(bytes);
  std::string flags;
  uint64_t named = 0;
  bool is_flags = true;
  for (const Die& enumerator : type.Children()) {
    const std::optional<uint64_t> number = enumerator.Number(DW_AT_const_value);
    if (!number) continue;
    if ((*number & mask) == value) return std::string(enumerator.name());
    is_flags &= std::popcount(*number) <= 1;
    if ((*number & value & ~named) == 0) continue;
    flags.append(named == 0 ? "(" : " | ").append(enumerator.name());
    named |= *number;
  }
  return is_flags && named == value && value != 0 ? flags + ")"
                                                  : IntegerText(bytes, type.IsSigned());
}

std::string CharText(const Die& type, std::string_view bytes) {
  const auto code = PlainOf<char32_t>(bytes);
  const bool is_unicode =
      bytes.size() > 1 && code >= 0xa0 && !IsStrayByte(code) && !IsSurrogate(code);
  const bool is_printable = (code >= ' ' && code < 0x7f) || is_unicode;
  return IntegerText(bytes, type.IsSigned()) +
         (is_printable ? " '" + Escaped(EncodeText({&code, 1}), '\'') + "'" : "");
}

}  // namespace

std::string ScalarText(const Die& type, std::string_view bytes) {
  if (type.tag() == DW_TAG_enumeration_type) return EnumText(type, bytes);
  switch (type.Number(DW_AT_encoding).value_or(0)) {
    case DW_ATE_boolean:
      if (const auto value = PlainOf<uint64_t>(bytes); value <= 1) return value ? "true" : "false";
      [[fallthrough]];
    case DW_ATE_signed:
    case DW_ATE_unsigned:
      return IntegerText(bytes, type.IsSigned());
    case DW_ATE_signed_char:
    case DW_ATE_unsigned_char:
    case DW_ATE_UTF:
      return CharText(type, bytes);
    case DW_ATE_float:
      if (bytes.size() == sizeof(float)) return fmt::to_string(PlainOf<float>(bytes));
      if (bytes.size() == sizeof(double)) return fmt::to_string(PlainOf<double>(bytes));
      return type.name() == "long double" ? fmt::to_string(PlainOf<long double>(bytes)) : "";
    default:
      return "";
  }
}

std::string Escaped(std::string_view text, char quote) {
  std::string escaped;
  for (const char c : text) {
    if (c == quote || c == '\\') {
      (escaped += '\\') += c;
    } else if (c == '\n' || c == '\r' || c == '\t') {
      escaped += c == '\n' ? "\\n" : c == '\r' ? "\\r" : "\\t";
    } else if (const auto byte = static_cast<unsigned char>(c); byte < ' ' || byte == 0x7f) {
      escaped += fmt::format("\\x{:02x}", byte);
    } else {
      escaped += c;
    }
  }
  return ToValidUtf8(escaped);
}

}  // namespace treefall::variables
