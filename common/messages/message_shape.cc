#include "common/messages/message_shape.h"

#include <algorithm>
#include <array>
#include <utility>

#include "common/text/ascii.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

constexpr size_t kMaxBytesRead = 4096;
constexpr size_t kMaxIpv6Bytes = 45;
constexpr size_t kMinHexIdBytes = 6;
constexpr size_t kMinHexWordBytes = 8;  // For a hex id that happens to have no digit.
constexpr std::string_view kQuotes = "'\"`";

// The digits after these are part of a name, as in "sha256" and "utf-8".
constexpr auto kNumberedNames = std::to_array<std::string_view>(
    {"base", "ec", "float", "int", "ipv", "latin", "md", "s", "sha", "sqlite", "uint", "utf"});

bool IsAlnum(char c) { return IsDigit(c) || IsLetter(c); }
bool IsHex(char c) { return IsDigit(c) || (c >= 'a' && c <= 'f') || (c >= 'A' && c <= 'F'); }
bool IsQuote(char c) { return c == '\'' || c == '"' || c == '`'; }

// The characters of paths and e-mail addresses.
bool IsNameByte(char c) {
  return IsAlnum(c) || c == '.' || c == '/' || c == '-' || c == '_' || c == '@' || c == '+' ||
         c == '~' || c == '%';
}
bool IsPathByte(char c) {
  return IsNameByte(c) || c == '\\' || static_cast<unsigned char>(c) >= 0x80;
}
bool IsUrlByte(char c) {
  return static_cast<unsigned char>(c) > ' ' && !IsQuote(c) && c != '>' && c != ')';
}

bool Contains(std::string_view text, std::string_view part) {
  return text.find(part) != std::string_view::npos;
}

char At(std::string_view text, size_t at) { return at < text.size() ? text[at] : '\0'; }

template <bool (*kTest)(char)>
size_t Skip(std::string_view text, size_t at = 0) {
  while (at < text.size() && kTest(text[at])) ++at;
  return at;
}

// In `pattern`, 9 matches any digit and f any hex digit.
bool Matches(std::string_view text, size_t at, std::string_view pattern) {
  for (const char wanted : pattern) {
    const char c = At(text, at++);
    if (wanted == '9' ? !IsDigit(c) : wanted == 'f' ? !IsHex(c) : c != wanted) return false;
  }
  return true;
}

// Excludes sentence punctuation from the end of a value.
size_t BeforePunctuation(std::string_view text, size_t end) {
  while (end > 0 && Contains(".,:;", text.substr(end - 1, 1))) --end;
  return end;
}

// A token at the start of a text. If it has no placeholder, it is not a value and is kept.
struct MessageToken {
  size_t size = 0;
  std::string_view placeholder;
};

// Each of the next four returns the end of its kind of value at the start of `text`, or 0.

size_t EndOfTime(std::string_view text) {
  size_t end = Matches(text, 0, "99:99") ? 5 : Matches(text, 0, "9:99") ? 4 : 0;
  if (end == 0 || IsDigit(At(text, end))) return 0;
  if (Matches(text, end, ":99")) end += 3;
  if (Matches(text, end, ".9") || Matches(text, end, ",999")) end = Skip<IsDigit>(text, end + 1);
  if (At(text, end) == 'Z') return end + 1;
  if (Matches(text, end, "+99:99") || Matches(text, end, "-99:99")) return end + 6;
  return Matches(text, end, "+9999") || Matches(text, end, "-9999") ? end + 5 : end;
}

size_t EndOfDate(std::string_view text) {
  if (!Matches(text, 0, "9999-99-99") && !Matches(text, 0, "9999/99/99") &&
      !Matches(text, 0, "99/99/9999")) {
    return 0;
  }
  const size_t clock = At(text, 10) == 'T' || At(text, 10) == ' ' ? EndOfTime(text.substr(11)) : 0;
  return clock > 0 ? 11 + clock : 10;
}

size_t EndOfIpv4(std::string_view text) {
  size_t end = 0;
  for (int part = 0; part < 4; ++part) {
    if (part > 0 && At(text, end++) != '.') return 0;
    const size_t start = std::exchange(end, Skip<IsDigit>(text, end));
    if (end == start || end > start + 3) return 0;
  }
  return Matches(text, end, ":9") ? Skip<IsDigit>(text, end + 1) : end;
}

// Also matches MAC addresses.
size_t EndOfIpv6(std::string_view text) {
  size_t end = 0;
  while (end < kMaxIpv6Bytes && (IsHex(At(text, end)) || At(text, end) == ':')) ++end;
  if (IsAlnum(At(text, end))) return 0;
  const std::string_view address = text.substr(0, BeforePunctuation(text, end));
  const bool fits = Contains(address, "::") || std::ranges::count(address, ':') >= 5;
  return fits && std::ranges::any_of(address, IsDigit) ? address.size() : 0;
}

bool IsNumberedName(std::string_view letters) {
  return std::ranges::any_of(kNumberedNames, [letters](std::string_view name) {
    return std::ranges::equal(name, letters, {}, {}, Lower);
  });
}

MessageToken Number(std::string_view text) {
  size_t end = Skip<IsDigit>(text);
  while (Matches(text, end, ".9") || (Matches(text, end, ",999") && !IsDigit(At(text, end + 4)))) {
    end = Skip<IsDigit>(text, end + 1);
  }
  if (Matches(text, end, "e9") || Matches(text, end, "e-9") || Matches(text, end, "e+9")) {
    end = Skip<IsDigit>(text, end + 2);
  }
  return {end, "<num>"};
}

// `text` starts with a letter or a digit.
MessageToken Word(std::string_view text) {
  const size_t letters = Skip<IsLetter>(text);
  const std::string_view word = text.substr(0, Skip<IsAlnum>(text, letters));
  const char next = At(text, word.size());
  if (next == '-' && Matches(text, 0, "ffffffff-ffff-ffff-ffff-ffffffffffff"))
    return {36, "<uuid>"};
  if (const size_t end = next == ':' ? EndOfIpv6(text) : 0) return {end, "<ip>"};
  if (letters == 0) {
    if (Matches(text, 0, "0xf")) return {Skip<IsHex>(text, 2), "<hex>"};
    if (const size_t end = EndOfDate(text)) return {end, "<time>"};
    if (const size_t end = EndOfTime(text)) return {end, "<time>"};
    if (const size_t end = EndOfIpv4(text)) return {end, "<ip>"};
  }
  const bool is_plain = letters == word.size();
  if (word.size() >= (is_plain ? kMinHexWordBytes : kMinHexIdBytes) &&
      Skip<IsHex>(word) == word.size() &&
      (word.size() >= 24 || Skip<IsDigit>(word) < word.size())) {
    return {word.size(), "<hex>"};
  }
  if (is_plain && !Matches(text, letters, "-9")) return {letters, {}};

  int changes = 0;
  for (size_t at = 1; at < word.size(); ++at) changes += IsDigit(word[at]) != IsDigit(word[at - 1]);
  if (word.size() >= 8 && changes >= 2) return {word.size(), "<id>"};
  if (letters == 0) return Number(text);
  const size_t digits = letters + (is_plain ? 1 : 0);
  const size_t end = Skip<IsDigit>(text, digits);
  const bool is_name = end - digits <= 3 && IsNumberedName(word.substr(0, letters));
  return {is_name ? end : letters, {}};
}

// A URL, a path or an e-mail address. `text` starts with `run`, the longest run of IsNameByte.
MessageToken Locator(std::string_view text, std::string_view run) {
  if (Matches(text, run.size(), "://")) {
    return {BeforePunctuation(text, Skip<IsUrlByte>(text)), "<url>"};
  }
  if (run.size() == 1 && Matches(text, 1, ":\\")) {
    return {BeforePunctuation(text, Skip<IsPathByte>(text, 2)), "<path>"};
  }
  run = run.substr(0, BeforePunctuation(run, run.size()));
  if (const size_t slash = run.rfind('/'); slash != std::string_view::npos) {
    // Rejects "and/or", "3/4" and dates.
    const bool is_rooted = run[0] == '/' || run[0] == '.' || run[0] == '~';
    const size_t dot = run.rfind('.');
    const bool has_extension = dot != std::string_view::npos && IsLetter(At(run, dot + 1));
    if (is_rooted ? std::ranges::any_of(run, IsAlnum)
                  : has_extension || (run.find('/') < slash && IsLetter(run[0]))) {
      return {BeforePunctuation(text, Skip<IsPathByte>(text)), "<path>"};
    }
  }
  const size_t at = run.find('@');
  if (at != std::string_view::npos && at > 0 && Contains(run.substr(at), ".")) {
    return {run.size(), "<email>"};
  }
  return {};
}

class Shaper {
 public:
  explicit Shaper(std::string_view message) {
    size_t end = std::min(message.size(), kMaxBytesRead);
    while (end < message.size() && end > kMaxBytesRead - 3 && (message[end] & 0xC0) == 0x80) --end;
    text_ = message.substr(0, end);
    is_cut_ = end < message.size();
    shape_.reserve(std::min(end, kMaxShapeBytes));
  }

  std::string Run() && {
    // Look inside a message that is one string, as a KeyError's is. Else only "<str>" is left.
    if (IsQuote(At(text_, 0)) && EndOfString(0) == text_.size()) at_ = 1;
    while (at_ < text_.size() && shape_.size() + (at_ - copied_) <= kMaxShapeBytes) {
      const MessageToken token = Next();
      if (!token.placeholder.empty()) Replace(token);
      at_ += token.size;
    }
    shape_.append(text_.substr(copied_, at_ - copied_));
    if (at_ < text_.size() && shape_.size() > kMaxShapeBytes) shape_.append(text_.substr(at_, 3));
    return shape_.size() <= kMaxShapeBytes ? std::move(shape_) : Shorten(shape_, kMaxShapeBytes);
  }

 private:
  MessageToken Next() {
    const std::string_view rest = text_.substr(at_);
    const char c = rest[0];
    // Fast path: most of a message is words that are too short to be hex ids.
    const size_t letters = Skip<IsLetter>(rest);
    if (letters < kMinHexWordBytes && At(rest, letters) == ' ') return {letters + 1, {}};
    const char before = at_ > 0 ? text_[at_ - 1] : ' ';
    const size_t prefix = c == 'b' ? 1 : 0;
    if (IsQuote(At(rest, prefix)) && !IsAlnum(before)) {
      if (const size_t end = EndOfString(at_ + prefix)) return {end - at_, "<str>"};
    }
    if (at_ >= run_end_ && IsNameByte(c)) {
      const size_t word = Skip<IsAlnum>(rest);
      const size_t run = Skip<IsNameByte>(rest, word);
      run_end_ = at_ + run;
      if (run > word || At(rest, run) == ':') {
        if (const MessageToken found = Locator(rest, rest.substr(0, run)); found.size > 0)
          return found;
      }
    }
    if (IsAlnum(c)) return Word(rest);
    if (!IsAlnum(before)) {
      if (const size_t end = c == ':' ? EndOfIpv6(rest) : 0) return {end, "<ip>"};
      if (Matches(rest, 0, "-9")) {
        if (const MessageToken value = Word(rest.substr(1)); value.placeholder == "<num>") {
          return {1 + value.size, value.placeholder};
        }
      }
    }
    return {1, {}};
  }

  // The end of the string that opens at `quote`, or 0. Apostrophes in words are skipped.
  size_t EndOfString(size_t quote) {
    bool& never_closes = never_closes_[kQuotes.find(text_[quote])];
    if (never_closes) return 0;
    for (size_t at = quote + 1; at < text_.size(); ++at) {
      if (text_[at] == text_[quote] && !IsAlnum(At(text_, at + 1))) return at + 1;
      if (text_[at] == '\\') ++at;
    }
    if (is_cut_) return text_.size();
    never_closes = true;
    return 0;
  }

  // A comma-separated list of values of one kind gets a single placeholder.
  void Replace(const MessageToken& token) {
    const std::string_view between = text_.substr(copied_, at_ - copied_);
    if ((between != ", " && between != ",") || !shape_.ends_with(token.placeholder)) {
      shape_.append(between).append(token.placeholder);
    }
    copied_ = at_ + token.size;
  }

  std::string_view text_;
  bool is_cut_ = false;
  size_t at_ = 0;
  // The text before this offset has been written to `shape_`.
  size_t copied_ = 0;
  // No URL, path or e-mail address starts before this offset.
  size_t run_end_ = 0;
  std::array<bool, kQuotes.size()> never_closes_{};
  std::string shape_;
};

}  // namespace

std::string MessageShape(std::string_view message) { return Shaper(message).Run(); }

}  // namespace treefall
