// JSON from senders that may put anything anywhere. Asking a value for what it lacks gives nothing.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall::foreign {

class Json {
 public:
  enum class Kind : uint8_t { kNull, kBool, kNumber, kString, kList, kObject };

  // It also takes what Python and JavaScript write and the standard forbids: NaN and Infinity
  // become strings, and a lone surrogate or a stray byte its escape, as text.
  static absl::StatusOr<Json> Parse(std::string_view text, size_t deepest = 256);

  Kind kind() const { return kind_; }
  bool is_null() const { return kind_ == Kind::kNull; }
  bool is_object() const { return kind_ == Kind::kObject; }
  bool is_true() const { return kind_ == Kind::kBool && text_ == "true"; }

  // A string, or a number or a bool as it was written.
  const std::string& text() const { return text_; }
  // Of a number, or of a string that holds one.
  std::optional<int64_t> Integer() const;

  // A list's items or an object's values, in order.
  std::span<const Json> items() const { return items_; }
  // What its object calls it.
  const std::string& name() const { return name_; }
  const Json& operator[](std::string_view name) const;

  // This, or if it is null or an empty string the other.
  const Json& Or(const Json& other) const;

 private:
  class Builder;

  Kind kind_ = Kind::kNull;
  std::string name_;
  std::string text_;
  std::vector<Json> items_;
};

}  // namespace treefall::foreign
