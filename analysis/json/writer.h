// The project's JSON writer. It appends to one line of text as it goes, so a report of 100,000
// exceptions is never held in memory as a JSON tree.
#pragma once

#include <concepts>
#include <string>
#include <string_view>
#include <utility>

namespace treefall {

// The caller pairs each Begin with its End, and calls Key() before each value in an object.
class JsonWriter {
 public:
  JsonWriter& BeginObject() { return Begin('{'); }
  JsonWriter& EndObject() { return End('}'); }
  JsonWriter& BeginArray() { return Begin('['); }
  JsonWriter& EndArray() { return End(']'); }
  JsonWriter& Key(std::string_view name);

  // Accepts any bytes. Bytes that are not Unicode become backslash escapes inside the string. A
  // character that a terminal would act on, or that could end a line, becomes a JSON escape.
  JsonWriter& Text(std::string_view text);
  JsonWriter& TextOrNull(std::string_view text) { return text.empty() ? Null() : Text(text); }

  JsonWriter& Number(std::integral auto number) { return Literal(std::to_string(number)); }
  JsonWriter& NumberIf(bool known, std::integral auto number) {
    return known ? Number(number) : Null();
  }
  // Rounds to six decimal places. Writes null if `number` is not finite.
  JsonWriter& Fraction(double number);
  JsonWriter& Bool(bool value) { return Literal(value ? "true" : "false"); }
  // Writes `text`, which must already be JSON.
  JsonWriter& Literal(std::string_view text);
  JsonWriter& Null() { return Literal("null"); }

  size_t size() const { return out_.size(); }
  std::string Finish() && { return std::move(out_); }

 private:
  JsonWriter& Begin(char bracket);
  JsonWriter& End(char bracket);

  std::string out_;
  bool after_value_ = false;
};

}  // namespace treefall
