#include "analysis/foreign/json.h"

#include <algorithm>
#include <nlohmann/json.hpp>

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "analysis/text/unicode.h"

namespace treefall::foreign {
namespace {

// 1 for the escape of a high surrogate, 2 for a low one's, else 0.
int SurrogateAt(std::string_view text) {
  if (text.size() < 6 || !text.starts_with("\\u") || absl::ascii_tolower(text[2]) != 'd') return 0;
  const char digit = absl::ascii_tolower(text[3]);
  return digit < '8' ? 0 : digit < 'c' ? 1 : 2;
}

std::string Mended(std::string_view text) {
  std::string mended;
  bool is_quoted = false;
  for (size_t size = 1; !text.empty(); text.remove_prefix(std::min(size, text.size()))) {
    const DecodedChar first = DecodeChar(text);
    size = first.bytes;
    if (IsStrayByte(first.code) || IsSurrogate(first.code)) {
      mended += "\\" + ToValidUtf8(text.substr(0, size));
      continue;
    }
    if (is_quoted && text[0] == '\\') {
      const bool is_pair = SurrogateAt(text) == 1 && SurrogateAt(text.substr(6)) == 2;
      if (!is_pair && SurrogateAt(text) != 0) mended += '\\';
      size = is_pair ? 12 : 2;
    }
    is_quoted = is_quoted != (text[0] == '"');
    bool is_word = false;
    for (const std::string_view word : {"NaN", "Infinity", "-Infinity"}) {
      if (is_quoted || !text.starts_with(word)) continue;
      is_word = true;
      size = word.size();
    }
    mended.append(is_word, '"').append(text.substr(0, size)).append(is_word, '"');
  }
  return mended;
}

}  // namespace

// NOLINTBEGIN(readability-identifier-naming): the library names these.
class Json::Builder {
 public:
  explicit Builder(size_t deepest) : deepest_(deepest) {}

  bool null() { return Add(Kind::kNull); }
  bool boolean(bool value) { return Add(Kind::kBool, value ? "true" : "false"); }
  bool number_integer(int64_t value) { return Add(Kind::kNumber, std::to_string(value)); }
  bool number_unsigned(uint64_t value) { return Add(Kind::kNumber, std::to_string(value)); }
  bool number_float(double, const std::string& text) { return Add(Kind::kNumber, text); }
  bool string(const std::string& text) { return Add(Kind::kString, text); }
  bool binary(const nlohmann::json::binary_t&) { return Add(Kind::kNull); }
  bool start_object(size_t) { return Open(Kind::kObject); }
  bool start_array(size_t) { return Open(Kind::kList); }
  bool end_object() { return end_array(); }
  bool end_array() {
    open_.pop_back();
    return true;
  }
  bool key(const std::string& name) {
    name_ = name;
    return true;
  }
  bool parse_error(size_t at, const std::string&, const nlohmann::json::exception&) {
    fault_ = absl::StrCat("no JSON, from byte ", at);
    return false;
  }

  absl::StatusOr<Json> Read(std::string_view text) && {
    if (nlohmann::json::sax_parse(text.data(), text.data() + text.size(), this)) {
      return std::move(top_.items_.front());
    }
    return absl::InvalidArgumentError(fault_);
  }

 private:
  bool Add(Kind kind, std::string text = "") {
    Json& added = open_.back()->items_.emplace_back();
    added.kind_ = kind;
    added.name_.swap(name_);
    added.text_ = std::move(text);
    return true;
  }

  bool Open(Kind kind) {
    Add(kind);
    open_.push_back(&open_.back()->items_.back());
    if (open_.size() > deepest_ + 1) fault_ = absl::StrCat("JSON that is over ", deepest_, " deep");
    return fault_.empty();
  }

  const size_t deepest_;
  Json top_;
  std::vector<Json*> open_{&top_};
  std::string name_, fault_;
};
// NOLINTEND(readability-identifier-naming)

absl::StatusOr<Json> Json::Parse(std::string_view text, size_t deepest) {
  absl::StatusOr<Json> json = Builder(deepest).Read(text);
  if (!json.ok()) json = Builder(deepest).Read(Mended(text));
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

}  // namespace treefall::foreign
