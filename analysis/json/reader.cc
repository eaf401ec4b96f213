#include "analysis/json/reader.h"

#include <simdjson.h>

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

namespace ondemand = simdjson::ondemand;

// Returns 1 if `text` starts with the escape of a high surrogate, 2 for a low one, and otherwise 0.
int SurrogateAt(std::string_view text) {
  if (text.size() < 6 || !text.starts_with("\\u") || absl::ascii_tolower(text[2]) != 'd') return 0;
  const char digit = absl::ascii_tolower(text[3]);
  return digit < '8' ? 0 : digit < 'c' ? 1 : 2;
}

// Rewrites the non-standard forms that Json::Parse() accepts as standard JSON.
std::string ToStandardJson(std::string_view text) {
  std::string standard;
  bool is_quoted = false;
  for (size_t size = 1; !text.empty(); text.remove_prefix(std::min(size, text.size()))) {
    const DecodedChar first = DecodeChar(text);
    size = first.bytes;
    if (IsStrayByte(first.code) || IsSurrogate(first.code)) {
      standard += "\\" + ToValidUtf8(text.substr(0, size));
      continue;
    }
    if (is_quoted && text[0] == '\\') {
      const bool is_pair = SurrogateAt(text) == 1 && SurrogateAt(text.substr(6)) == 2;
      if (!is_pair && SurrogateAt(text) != 0) standard += '\\';
      size = is_pair ? 12 : 2;
    }
    is_quoted = is_quoted != (text[0] == '"');
    bool is_word = false;
    for (const std::string_view word : {"NaN", "Infinity", "-Infinity"}) {
      if (is_quoted || !text.starts_with(word)) continue;
      is_word = true;
      size = word.size();
    }
    standard.append(is_word, '"').append(text.substr(0, size)).append(is_word, '"');
  }
  return standard;
}

}  // namespace

class Json::Builder {
 public:
  explicit Builder(size_t max_depth) : max_depth_(max_depth) {}

  absl::StatusOr<Json> Read(std::string_view text) && {
    if (constexpr std::string_view kByteOrderMark = "\xef\xbb\xbf";
        text.starts_with(kByteOrderMark)) {
      text.remove_prefix(kByteOrderMark.size());
    }
    // Wrapping the text in a list lets a top-level string or number be read like any other value.
    std::string wrapped;
    wrapped.reserve(text.size() + 2 + simdjson::SIMDJSON_PADDING);
    wrapped.append("[").append(text).append("]");
    ondemand::parser parser;
    ondemand::document document;
    ondemand::array list;
    if (const auto error =
            parser.iterate(wrapped.data(), wrapped.size(), wrapped.capacity()).get(document)) {
      return absl::InvalidArgumentError(error == simdjson::UNCLOSED_STRING
                                            ? "no JSON, as a string has no end"
                                            : "no JSON, as a string has a control character");
    }
    Json top;
    const bool is_read =
        document.get_array().get(list) == simdjson::SUCCESS && ReadList(list, 0, top);
    if (is_too_deep_) {
      return absl::InvalidArgumentError(absl::StrCat("JSON that is over ", max_depth_, " deep"));
    }
    const char* rest = nullptr;
    const bool has_rest = document.current_location().get(rest) == simdjson::SUCCESS;
    if (is_read && !has_rest && top.items_.size() == 1) return std::move(top.items_.front());
    return absl::InvalidArgumentError(absl::StrCat(
        "no JSON, by byte ",
        has_rest ? std::min<size_t>(rest - wrapped.data(), text.size()) : text.size()));
  }

 private:
  // The Read functions return false for invalid JSON, and for JSON that is nested too deeply.
  bool ReadValue(ondemand::value value, size_t depth, Json& json) {
    auto type = ondemand::json_type::null;
    if (value.type().get(type) != simdjson::SUCCESS) return false;
    if (type == ondemand::json_type::array || type == ondemand::json_type::object) {
      is_too_deep_ = depth > max_depth_;
      ondemand::array list;
      ondemand::object object;
      if (is_too_deep_) return false;
      return type == ondemand::json_type::array
                 ? value.get(list) == simdjson::SUCCESS && ReadList(list, depth, json)
                 : value.get(object) == simdjson::SUCCESS && ReadObject(object, depth, json);
    }
    std::string_view text;
    if (type == ondemand::json_type::string) {
      json.kind_ = Kind::kString;
      if (value.get(text) != simdjson::SUCCESS) return false;
    } else {
      text = value.raw_json_token();
      text = text.substr(0, text.find_last_not_of(" \t\r\n") + 1);
      if (text == "null") return true;
      json.kind_ = text == "true" || text == "false" ? Kind::kBool : Kind::kNumber;
      if (json.kind_ == Kind::kNumber && value.get_double().error() != simdjson::SUCCESS)
        return false;
    }
    json.text_ = text;
    return true;
  }

  bool ReadList(ondemand::array list, size_t depth, Json& json) {
    json.kind_ = Kind::kList;
    for (auto item : list) {
      ondemand::value value;
      if (item.get(value) != simdjson::SUCCESS || !ReadValue(value, depth + 1, NewItem(json)))
        return false;
    }
    return true;
  }

  bool ReadObject(ondemand::object object, size_t depth, Json& json) {
    json.kind_ = Kind::kObject;
    for (auto field : object) {
      std::string_view name;
      ondemand::value value;
      if (field.unescaped_key().get(name) != simdjson::SUCCESS ||
          field.value().get(value) != simdjson::SUCCESS) {
        return false;
      }
      Json& item = NewItem(json);
      item.name_ = name;
      if (!ReadValue(value, depth + 1, item)) return false;
    }
    return true;
  }

  // Most lists and objects have a few items. Reserving space avoids moving them repeatedly.
  static Json& NewItem(Json& json) {
    if (json.items_.size() == 1) json.items_.reserve(6);
    return json.items_.emplace_back();
  }

  const size_t max_depth_;
  bool is_too_deep_ = false;
};

absl::StatusOr<Json> Json::Parse(std::string_view text, size_t max_depth) {
  absl::StatusOr<Json> json = Builder(max_depth).Read(text);
  if (!json.ok()) json = Builder(max_depth).Read(ToStandardJson(text));
  return json;
}

std::optional<int64_t> Json::Integer() const {
  int64_t value = 0;
  const size_t size = text_.size() - (text_.ends_with(".0") ? 2 : 0);
  return absl::SimpleAtoi({text_.data(), size}, &value) ? std::optional(value) : std::nullopt;
}

const Json& Json::operator[](std::string_view name) const {
  static const Json none;
  const auto found = is_object() ? std::ranges::find(items_, name, &Json::name_) : items_.end();
  return found != items_.end() ? *found : none;
}

const Json& Json::Or(const Json& other) const {
  // NOLINTNEXTLINE(bugprone-return-const-ref-from-parameter): both are parts of one document.
  return is_null() || (kind_ == Kind::kString && text_.empty()) ? other : *this;
}

}  // namespace treefall
