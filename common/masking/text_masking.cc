#include "common/masking/text_masking.h"

#include <algorithm>

#include "common/masking/source_masking.h"
#include "common/text/ascii.h"

namespace treefall {
namespace {

constexpr std::string_view kKeyPrefixes[] = {
    "AKIA",     "ghp_",     "gho_",   "ghs_", "github_pat_", "xoxb-", "xoxp-",
    "sk_live_", "rk_live_", "glpat-", "sk-",  "AIza",        "eyJ"};
constexpr std::string_view kNullAndBooleans[] = {"None", "True", "False", "null", "true", "false"};
constexpr size_t kMinKeyBytes = 20;
constexpr size_t kNone = std::string_view::npos;

bool IsSpace(char c) { return c == ' '; }
bool IsQuote(char c) { return c == '"' || c == '\''; }
bool IsVisible(char c) { return static_cast<unsigned char>(c) > ' '; }
bool IsNameByte(char c) { return IsWordByte(c) || c == '-'; }
bool IsKeyByte(char c) { return IsNameByte(c) || c == '.' || c == '/' || c == '+' || c == '='; }
bool IsBareByte(char c) { return IsVisible(c) && std::string_view("'\"<&;,)]}[").find(c) == kNone; }
bool IsHeaderByte(char c) { return (IsVisible(c) || IsSpace(c)) && !IsQuote(c); }

bool EqualsLower(std::string_view word, std::string_view lower) {
  return std::ranges::equal(word, lower, {}, Lower);
}

template <typename Predicate>
size_t SkipWhile(std::string_view text, size_t at, Predicate keep) {
  while (at < text.size() && keep(text[at])) ++at;
  return at;
}

// Each method that examines a position returns the offset at which the scan continues, so that the
// total work is linear.
class ShapeFinder {
 public:
  ShapeFinder(std::string_view text, TextKind kind, const SecretNames& names,
              std::vector<ByteRange>& found)
      : text_(text), in_source_(kind == TextKind::kSource), names_(names), found_(found) {}

  void Run() {
    for (size_t at = 0; at < text_.size();) {
      const size_t end = SkipWhile(text_, at, IsNameByte);
      at = end == at ? at + 1 : std::max(end, AtWord(at, end));
    }
  }

 private:
  char At(size_t at) const { return at < text_.size() ? text_[at] : '\0'; }

  // Returns the offset after the quote at `at`, or `at` if there is none. The quote may be escaped,
  // as in JSON inside JSON.
  size_t PastQuote(size_t at) const {
    const size_t quote = SkipWhile(text_.substr(0, at + 4), at, [](char c) { return c == '\\'; });
    return IsQuote(At(quote)) ? quote + 1 : at;
  }

  size_t AtWord(size_t start, size_t end) {
    const std::string_view word = text_.substr(start, end - start);
    if (text_.substr(end).starts_with("://")) return InUrl(word, end + 3);
    if (word.ends_with("-----BEGIN")) return InPem(end);
    if (At(end) == ' ' && (EqualsLower(word, "bearer") || word == "Basic")) return AfterScheme(end);
    if (word.size() >= kMinKeyBytes && std::ranges::any_of(word, IsDigit) &&
        std::ranges::any_of(kKeyPrefixes, [&](auto prefix) { return word.starts_with(prefix); })) {
      return Add(start, SkipWhile(text_, end, IsKeyByte));
    }
    return AfterName(word, end);
  }

  // An unescaped password may contain '/', '@' or a quote.
  size_t InUrl(std::string_view scheme, size_t start) {
    constexpr size_t kMaxUrlBytes = 1024;
    std::string_view url = text_.substr(start, kMaxUrlBytes);
    url = url.substr(0, std::min(SkipWhile(url, 0, IsVisible), url.find("://")));
    const size_t first = url.find('@');
    if (first == kNone) return start;
    const size_t colon = url.find_first_of(":/'\"[@");
    // A user name without a password is a token if it is long. "git" is not one.
    if (colon == first) return first >= 16 ? Add(start, start + first) : start;
    if (url[colon] != ':') return start;
    const bool is_web = scheme.starts_with("http") || scheme.starts_with("ws");
    const size_t digits = SkipWhile(url, colon + 1, IsDigit);
    if (digits > colon + 1 && (IsQuote(url[digits]) || (is_web && url[digits] == '/')))
      return start;
    const size_t stop = url.find_first_of(is_web ? "/?'\"" : "?'\"", first);
    return Add(start + colon + 1, start + url.substr(0, stop).rfind('@'));
  }

  size_t InPem(size_t at) {
    constexpr std::string_view kLabelEnd = "PRIVATE KEY-----";
    const size_t label = text_.substr(at, 32).find(kLabelEnd);
    if (label == kNone) return at;
    const size_t start = at + label + kLabelEnd.size();
    return Add(start, std::min(text_.find("-----END", start), text_.size()));
  }

  size_t AfterScheme(size_t at) {
    const size_t end = SkipWhile(text_, at + 1, IsKeyByte);
    const std::string_view value = text_.substr(at + 1, end - at - 1);
    const bool mixed = std::ranges::count_if(value, IsUpper) > 2;
    return value.size() >= 8 && (mixed || IsDistinctive(value)) ? Add(at + 1, end) : at;
  }

  size_t AfterName(std::string_view name, size_t end) {
    const bool is_flag = name.starts_with("--");
    const bool quoted_name = PastQuote(end) > end;
    const size_t separator_at = SkipWhile(text_, PastQuote(end), IsSpace);
    const char separator = At(separator_at);
    const bool has_separator =
        separator == '=' || separator == ':' || (separator == ',' && quoted_name);
    if ((!has_separator && !(is_flag && At(end) == ' ')) || !names_.Match(name)) return end;

    size_t start = SkipWhile(text_, separator_at + (has_separator ? 1 : 0), IsSpace);
    const bool is_unspaced_assignment =
        separator == '=' && separator_at == end && start == separator_at + 1;
    if (At(start) == '[' && PastQuote(start + 1) > start + 1) ++start;
    if (At(start) == 'b' && IsQuote(At(start + 1))) ++start;
    const bool quoted = PastQuote(start) > start;
    if (!quoted && separator == ':' &&
        (EqualsLower(name, "authorization") || EqualsLower(name, "cookie"))) {
      return InHeader(start);
    }
    const ByteRange range =
        quoted ? Quoted(start) : ByteRange{start, SkipWhile(text_, start, IsBareByte)};
    const std::string_view value = text_.substr(range.start, range.end - range.start);
    if (std::ranges::count(kNullAndBooleans, value) > 0 || (is_flag && value.starts_with('-')))
      return end;
    // Ordinary sentences have colons, commas and flags too: "unexpected token: ')'", "--password is
    // required".
    const bool certain = is_unspaced_assignment ||
                         (quoted && (separator == ',' ? is_flag : quoted_name || separator == '='));
    return certain || IsDistinctive(value) ? Add(range.start, range.end) : end;
  }

  // Finds the credentials after the scheme in "Token abc123", or all of "a=1; session=abc".
  size_t InHeader(size_t start) {
    const size_t word = SkipWhile(text_, start, IsLetter);
    const bool has_scheme = word > start && At(word) == ' ';
    if (has_scheme) return AfterScheme(word);
    const size_t end = SkipWhile(text_, start, IsHeaderByte);
    return IsDistinctive(text_.substr(start, SkipWhile(text_, start, IsVisible) - start)) ||
                   At(word) == '='
               ? Add(start, end)
               : start;
  }

  // Returns the range inside the quotes that open at `opening`.
  ByteRange Quoted(size_t opening) const {
    const size_t start = PastQuote(opening);
    const std::string_view quote = text_.substr(opening, start - opening);
    size_t at = start;
    while (at < text_.size() && !text_.substr(at).starts_with(quote))
      at += text_[at] == '\\' ? 2 : 1;
    return {start, std::min(at, text_.size())};
  }

  size_t Add(size_t start, size_t end) {
    const std::string_view value = text_.substr(start, end - start);
    const bool placeholder = in_source_ && (value.starts_with('{') || value.starts_with("${") ||
                                            value.starts_with("%s") || value.starts_with("%r") ||
                                            value.starts_with("%(") || value == "?");
    if (!value.empty() && !placeholder) found_.push_back({start, end});
    return end;
  }

  const std::string_view text_;
  const bool in_source_;
  const SecretNames& names_;
  std::vector<ByteRange>& found_;
};

}  // namespace

void FindSecretShapes(std::string_view text, TextKind kind, const SecretNames& names,
                      std::vector<ByteRange>& found) {
  // Every shape is a long key or contains a separator. This test skips most values.
  const auto is_separator = [](char c) { return c == ':' || c == '=' || c == ',' || c == ' '; };
  if (text.size() < kMinKeyBytes && std::ranges::none_of(text, is_separator)) return;
  ShapeFinder(text, kind, names, found).Run();
}

void AppendMasked(std::string_view text, std::vector<ByteRange>& secrets, std::string& out) {
  std::ranges::sort(secrets, {}, &ByteRange::start);
  size_t at = 0;
  for (const auto& [start, end] : secrets) {
    if (start >= text.size()) break;
    if (start > at || at == 0) out.append(text.substr(at, start - at)).append(kMasked);
    at = std::max(at, end);
  }
  out.append(text.substr(std::min(at, text.size())));
}

bool IsSecretName(std::string_view name) { return SecretNames().Match(name) != kNoSecret; }

std::string MaskSecrets(std::string_view text) {
  std::vector<ByteRange> found;
  FindSecretShapes(text, TextKind::kValue, {}, found);
  std::string masked;
  AppendMasked(text, found, masked);
  return masked;
}

void MaskPythonSource(std::string& text) {
  SecretValues learned;
  MaskSource(text, {}, learned);
}

}  // namespace treefall
