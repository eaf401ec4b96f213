// Formats the value of a variable, and masks the secrets that its name or its fields' names show.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include "agent/core/encoder.h"
#include "agent/inspect/variables/value.h"

namespace treefall::variables {

class ValuePrinter {
 public:
  // Returns the name of the function at an address, or "".
  using FunctionNamer = std::function<std::string(uint64_t address)>;

  // `rules` must outlive this object. The secrets that Show finds are added to `rules.known`.
  ValuePrinter(MemoryReader memory, FunctionNamer function_at, agent::TextRules& rules)
      : reader_(std::move(memory)), function_at_(std::move(function_at)), rules_(rules) {}

  // Shows one level of pointers and one of structs. It may stop early once past the size limit for
  // a local. The caller must still mask the result by pattern, and truncate it.
  std::string Show(std::string_view name, const Value& value);

 private:
  // What lies between the variable and the part of it that is being shown.
  struct Context {
    std::string_view name;  // That of the variable or the field.
    bool follows_pointers = true;
    bool shows_fields = true;
    bool is_in_secret = false;
  };
  struct Text {
    std::string content;
    bool is_complete = true;
  };

  std::string Masked(const Value& value, Context context);
  std::string Unmasked(const Value& value, const Context& context);
  std::string Pointer(const Value& value, Context context);
  std::string Array(const Value& value, Context context);
  std::string Struct(const Value& value, Context context);
  std::optional<std::string> Variant(const Value& value, const Context& context);
  // Returns nothing unless the value is a string of some kind, and can be read.
  std::optional<Text> TextOf(const Value& value);
  size_t MaxTextBytes() const { return rules_.limits.local_bytes + agent::kMaskingMargin; }

  ValueReader reader_;
  const FunctionNamer function_at_;
  agent::TextRules& rules_;
  int steps_ = 0;  // What is left for the current variable. A damaged type may contain itself.
};

}  // namespace treefall::variables
