#include "analysis/json/writer.h"

#include <fmt/core.h>

#include <cmath>

#include "common/text/controls.h"
#include "common/text/unicode.h"

namespace treefall {

JsonWriter& JsonWriter::Literal(std::string_view text) {
  if (std::exchange(after_value_, true)) out_ += ", ";
  out_ += text;
  return *this;
}

JsonWriter& JsonWriter::Begin(char bracket) {
  Literal({&bracket, 1});
  after_value_ = false;
  return *this;
}

JsonWriter& JsonWriter::End(char bracket) {
  out_ += bracket;
  after_value_ = true;
  return *this;
}

JsonWriter& JsonWriter::Key(std::string_view name) {
  Text(name);
  out_ += ": ";
  after_value_ = false;
  return *this;
}

JsonWriter& JsonWriter::Fraction(double number) {
  const double rounded = std::round(number * 1e6) / 1e6;
  return std::isfinite(rounded) ? Literal(fmt::format("{}", rounded)) : Null();
}

JsonWriter& JsonWriter::Text(std::string_view text) {
  Literal("\"");
  while (!text.empty()) {
    const auto [code, bytes] = DecodeChar(text);
    if (IsStrayByte(code) || IsSurrogate(code)) {
      out_ += '\\' + ToValidUtf8(text.substr(0, bytes));
    } else if (code == '"' || code == '\\') {
      out_.append({'\\', text[0]});
    } else if (code == '\n') {
      out_ += "\\n";
    } else if (code == '\t') {
      out_ += "\\t";
    } else if (IsControl(code)) {
      out_ += fmt::format("\\u{:04x}", static_cast<uint32_t>(code));
    } else {
      out_ += text.substr(0, bytes);
    }
    text.remove_prefix(bytes);
  }
  out_ += '"';
  return *this;
}

}  // namespace treefall
