// The project's JSON reader. A sender may put any value anywhere, so lookups never fail: a missing
// member reads as null, and a value of the wrong kind has no items or no text.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"

namespace treefall {

class Json {
 public:
  enum class Kind : uint8_t { kNull, kBool, kNumber, kString, kList, kObject };

  // Also accepts what Python and JavaScript write although the standard forbids it. NaN and
  // Infinity become strings. A lone surrogate, or a byte that is not UTF-8, becomes the text of its
  // backslash escape. An error's message is worded to follow "the body is ".
  static absl::StatusOr<Json> Parse(std::string_view text, size_t max_depth = 256);

  Kind kind() const { return kind_; }
  bool is_null() const { return kind_ == Kind::kNull; }
  bool is_object() const { return kind_ == Kind::kObject; }
  bool is_true() const { return kind_ == Kind::kBool && text_ == "true"; }

  // Returns a string's content, or a number or bool exactly as it was written.
  const std::string& text() const { return text_; }
  // Accepts a whole number, or a string that holds one.
  std::optional<int64_t> Integer() const;

  // Returns a list's items or an object's values, in order.
  std::span<const Json> items() const { return items_; }
  // Returns this value's key in the object that contains it.
  const std::string& name() const { return name_; }
  const Json& operator[](std::string_view name) const;

  // Returns `other` if this value is null or an empty string, and otherwise this value.
  const Json& Or(const Json& other) const;

 private:
  class Builder;

  Kind kind_ = Kind::kNull;
  std::string name_;
  std::string text_;
  std::vector<Json> items_;
};

}  // namespace treefall
