#include "agent/core/secret_names.h"

#include <algorithm>
#include <array>
#include <span>

namespace treefall::agent {
namespace {

using Words = std::span<const std::string_view>;

// Secret wherever they stand in a name, with separators left out.
constexpr std::string_view kParts[] = {
    "password",   "passwd",     "passphrase",    "secret",        "credential", "apikey",
    "accesskey",  "privatekey", "signingkey",    "encryptionkey", "masterkey",  "sessionkey",
    "licensekey", "sessionid",  "authorization", "authkey",       "csrf",       "xsrf"};
// Secret as whole words only: "author" and "passenger" are not.
constexpr std::string_view kWords[] = {"auth", "bearer", "cookie", "cookies", "creds", "jwt",
                                       "otp",  "pass",   "pw",     "pwd",     "cvv"};
// A name that ends in one of these says something about a secret, and holds none.
constexpr std::string_view kHarmlessEndings[] = {
    "count", "dir",  "enabled", "field", "file", "index", "kind",   "len",    "length",  "limit",
    "name",  "path", "prompt",  "size",  "ttl",  "type",  "expiry", "method", "required"};
constexpr std::string_view kKeyPrefixes[] = {
    "AKIA",     "ghp_",     "gho_",   "ghs_", "github_pat_", "xoxb-", "xoxp-",
    "sk_live_", "rk_live_", "glpat-", "sk-",  "AIza",        "eyJ"};
constexpr std::string_view kNoValues[] = {"None", "True", "False", "null", "true", "false"};

constexpr size_t kLongestName = 96;
constexpr size_t kShortestKey = 20;

bool IsUpper(char c) { return c >= 'A' && c <= 'Z'; }
bool IsLower(char c) { return c >= 'a' && c <= 'z'; }
bool IsDigit(char c) { return c >= '0' && c <= '9'; }
bool IsLetter(char c) { return IsUpper(c) || IsLower(c); }
bool IsQuote(char c) { return c == '"' || c == '\''; }
bool IsNameByte(char c) { return IsWordByte(c) || c == '-'; }
bool IsKeyByte(char c) { return IsNameByte(c) || c == '.' || c == '/' || c == '+' || c == '='; }
bool EndsUrl(char c) { return static_cast<unsigned char>(c) <= ' ' || IsQuote(c) || c == '<'; }
char Lower(char c) { return IsUpper(c) ? static_cast<char>(c - 'A' + 'a') : c; }
bool Among(Words words, std::string_view word) { return std::ranges::count(words, word) > 0; }

template <typename Predicate>
size_t SkipWhile(std::string_view text, size_t at, Predicate keep) {
  while (at < text.size() && keep(text[at])) ++at;
  return at;
}

// Finds the shapes in one text. Each method looks at one place and returns where to go on, so that
// the work is linear.
class ShapeFinder {
 public:
  ShapeFinder(const SecretNames& names, std::string_view text, SecretNames::Text kind,
              std::vector<Range>& found)
      : names_(names), text_(text), in_source_(kind == SecretNames::Text::kSource), found_(found) {}

  void Run() {
    for (size_t at = 0; at < text_.size();) {
      if (!IsNameByte(text_[at])) {
        ++at;
        continue;
      }
      const size_t end = SkipWhile(text_, at, IsNameByte);
      at = std::max(end, AtWord(at, end));
    }
  }

 private:
  size_t AtWord(size_t start, size_t end) {
    const std::string_view word = text_.substr(start, end - start);
    if (text_.substr(end).starts_with("://")) return InUrl(end + 3);
    if (word.ends_with("-----BEGIN")) return InPem(end);
    if (word == "Bearer" || word == "Basic") return AfterScheme(end);
    if (word.size() >= kShortestKey && std::ranges::any_of(word, IsDigit) &&
        std::ranges::any_of(kKeyPrefixes, [&](auto prefix) { return word.starts_with(prefix); })) {
      return Add(start, SkipWhile(text_, end, IsKeyByte));
    }
    return AfterName(word, end);
  }

  size_t InUrl(size_t start) {
    constexpr size_t kLongestAuthority = 1024;
    std::string_view url = text_.substr(start, kLongestAuthority);
    url = url.substr(0, SkipWhile(url, 0, [](char c) { return !EndsUrl(c); }));
    const std::string_view authority = url.substr(0, url.find('/'));
    const size_t colon = authority.find(':');
    size_t sign = authority.rfind('@');
    // What is no port is a password, here with a slash that nobody escaped.
    if (sign == url.npos && colon != url.npos && !authority.starts_with('[') &&
        SkipWhile(authority, colon + 1, IsDigit) < authority.size()) {
      sign = url.find('@');
    }
    if (sign == url.npos) return start;
    if (colon < sign && colon + 1 < sign) return Add(start + colon + 1, start + sign);
    // A lone user is a token if it is long: "git" is not.
    return sign >= 16 ? Add(start, start + sign) : start;
  }

  size_t InPem(size_t at) {
    constexpr std::string_view kLabelEnd = "PRIVATE KEY-----";
    const size_t label = text_.substr(at, 32).find(kLabelEnd);
    if (label == text_.npos) return at;
    const size_t start = at + label + kLabelEnd.size();
    return Add(start, std::min(text_.find("-----END", start), text_.size()));
  }

  size_t AfterScheme(size_t at) {
    if (!text_.substr(at).starts_with(' ')) return at;
    const size_t end = SkipWhile(text_, at + 1, IsKeyByte);
    const std::string_view value = text_.substr(at + 1, end - at - 1);
    const bool mixed = std::ranges::count_if(value, IsUpper) > 2;
    return value.size() >= 8 && (mixed || IsDistinctive(value)) ? Add(at + 1, end) : at;
  }

  size_t AfterName(std::string_view name, size_t end) {
    const auto is_space = [](char c) { return c == ' '; };
    const bool quoted_name = end < text_.size() && IsQuote(text_[end]);
    const size_t sign = SkipWhile(text_, end + (quoted_name ? 1 : 0), is_space);
    if (sign >= text_.size() || (text_[sign] != '=' && text_[sign] != ':')) return end;
    if (!names_.Match(name)) return end;

    size_t start = SkipWhile(text_, sign + 1, is_space);
    const bool tight = text_[sign] == '=' && sign == end && start == sign + 1;
    if (text_.substr(start).starts_with("b'") || text_.substr(start).starts_with("b\"")) ++start;
    const bool quoted = start < text_.size() && IsQuote(text_[start]);
    const size_t stop = quoted ? ClosingQuote(start++) : SkipWhile(text_, start, [](char c) {
      return !EndsUrl(c) && std::string_view("&;,)]}[").find(c) == std::string_view::npos;
    });
    const std::string_view value = text_.substr(start, stop - start);
    if (Among(kNoValues, value)) return end;
    // Prose has colons too: "unexpected token: ')'", "invalid password: too short".
    const bool certain = tight || (quoted && (quoted_name || text_[sign] == '='));
    return certain || IsDistinctive(value) ? Add(start, stop) : end;
  }

  size_t ClosingQuote(size_t opening) const {
    size_t at = opening + 1;
    while (at < text_.size() && text_[at] != text_[opening]) at += text_[at] == '\\' ? 2 : 1;
    return std::min(at, text_.size());
  }

  size_t Add(size_t start, size_t end) {
    const std::string_view value = text_.substr(start, end - start);
    const bool placeholder = in_source_ && (value.starts_with('{') || value.starts_with("${") ||
                                            value.starts_with("%s") || value.starts_with("%r") ||
                                            value.starts_with("%(") || value == "?");
    if (!value.empty() && !placeholder) found_.push_back({start, end});
    return end;
  }

  const SecretNames& names_;
  const std::string_view text_;
  const bool in_source_;
  std::vector<Range>& found_;
};

}  // namespace

SecretNames::SecretNames(const std::vector<std::string>& extra) {
  for (const std::string& name : extra) {
    std::string joined;
    for (const char c : name) {
      if (IsLetter(c) || IsDigit(c) || c & 0x80) joined += Lower(c);
    }
    if (!joined.empty()) extra_.push_back(std::move(joined));
  }
}

bool SecretNames::Match(std::string_view name) const {
  if (name.size() > kLongestName) name.remove_prefix(name.size() - kLongestName);
  std::array<char, kLongestName> letters;
  size_t size = 0;
  size_t word_start = 0;
  std::string_view last_word;
  bool secret = false;
  const auto end_word = [&] {
    std::string_view word(letters.data() + word_start, size - word_start);
    word_start = size;
    while (!word.empty() && IsDigit(word.back())) word.remove_suffix(1);
    if (word.empty()) return;
    secret = secret || word.ends_with("token") || Among(kWords, word);
    last_word = word;
  };
  for (size_t at = 0; at < name.size(); ++at) {
    const char c = name[at];
    const bool kept = IsLetter(c) || IsDigit(c) || c & 0x80;
    if (!kept || (IsUpper(c) && at > 0 && IsLower(name[at - 1]))) end_word();
    if (kept) letters[size++] = Lower(c);
  }
  end_word();

  const std::string_view joined(letters.data(), size);
  const auto is_in = [&](std::string_view part) { return joined.find(part) != joined.npos; };
  if (std::ranges::any_of(extra_, is_in)) return true;
  return (secret || std::ranges::any_of(kParts, is_in)) && !Among(kHarmlessEndings, last_word);
}

void SecretNames::FindShapes(std::string_view text, Text kind, std::vector<Range>& found) const {
  ShapeFinder(*this, text, kind, found).Run();
}

bool IsDistinctive(std::string_view value) {
  if (value.size() < 6 || value.find(' ') != value.npos) return false;
  const auto is_plain = [](char c) { return IsLetter(c) || c == '_' || c == '.'; };
  return value.size() >= 20 || !std::ranges::all_of(value, is_plain);
}

}  // namespace treefall::agent
