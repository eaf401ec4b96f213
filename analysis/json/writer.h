#pragma once

#include <concepts>
#include <string>
#include <string_view>
#include <utility>

namespace treefall {

// Writes JSON on one line as it goes, so that a report of 100,000 exceptions never stands in memory
// as a tree. The caller pairs each Begin with its End, and gives each value in an object a Key().
class JsonWriter {
 public:
  JsonWriter& BeginObject() { return Begin('{'); }
  JsonWriter& EndObject() { return End('}'); }
  JsonWriter& BeginArray() { return Begin('['); }
  JsonWriter& EndArray() { return End(']'); }
  JsonWriter& Key(std::string_view name);

  // Takes any bytes. What is not Unicode becomes backslash escapes inside the string, and all that
  // a terminal would act on, or a reader take for the end of a line, becomes JSON's own escapes.
  JsonWriter& Text(std::string_view text);
  JsonWriter& TextOrNull(std::string_view text) { return text.empty() ? Null() : Text(text); }

  JsonWriter& Number(std::integral auto number) { return Literal(std::to_string(number)); }
  JsonWriter& NumberIf(bool known, std::integral auto number) {
    return known ? Number(number) : Null();
  }
  // To six places, and null if it is not finite.
  JsonWriter& Fraction(double number);
  JsonWriter& Bool(bool value) { return Literal(value ? "true" : "false"); }
  // A value that is JSON already.
  JsonWriter& Literal(std::string_view text);
  JsonWriter& Null() { return Literal("null"); }

  std::string Finish() && { return std::move(out_); }

 private:
  JsonWriter& Begin(char bracket);
  JsonWriter& End(char bracket);

  std::string out_;
  bool after_value_ = false;
};

}  // namespace treefall
