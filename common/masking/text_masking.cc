#include "common/masking/text_masking.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <span>

#include "common/masking/card_numbers.h"
#include "common/masking/echoed_input.h"
#include "common/masking/scanning.h"
#include "common/text/ascii.h"

namespace treefall {
namespace {

constexpr std::string_view kKeyPrefixes[] = {
    "AKIA",     "ghp_",     "gho_",   "ghs_", "github_pat_", "xoxb-", "xoxp-",
    "sk_live_", "rk_live_", "glpat-", "sk-",  "AIza",        "eyJ"};
// These also start ordinary names, so the rest must look random.
constexpr std::string_view kWeakKeyPrefixes[] = {"sk_test_", "rk_test_", "whsec_", "ASIA", "ghu_",
                                                 "hf_",      "npm_",     "pypi-",  "xapp-"};
// The rest of such a URL's path is a credential.
constexpr std::string_view kSecretPaths[] = {"hooks.slack.com/services/",
                                             "discord.com/api/webhooks/", "api.telegram.org/bot"};
// The short flags with which these commands take a password.
constexpr std::pair<std::string_view, std::string_view> kPasswordFlags[] = {
    {"mysql", "-p"}, {"mariadb", "-p"},   {"mongo", "-p"}, {"sshpass", "-p"},
    {"login", "-p"}, {"redis-cli", "-a"}, {"curl", "-u"},  {"curl", "--user"}};
constexpr std::string_view kNullAndBooleans[] = {"None", "True", "False", "null", "true", "false"};
constexpr size_t kMinKeyBytes = 20;
constexpr size_t kNone = std::string_view::npos;

bool IsSpace(char c) { return c == ' '; }
bool IsVisible(char c) { return static_cast<unsigned char>(c) > ' '; }

constexpr auto kNameBytes = [] {
  std::array<bool, 256> table{};
  for (const char c : std::string_view("0123456789_-")) table[c] = true;
  for (int letter = 0; letter < 26; ++letter) table['a' + letter] = table['A' + letter] = true;
  return table;
}();

bool IsNameByte(char c) { return kNameBytes[static_cast<unsigned char>(c)]; }
bool IsKeyByte(char c) { return IsNameByte(c) || c == '.' || c == '/' || c == '+' || c == '='; }
bool IsBareByte(char c) { return IsVisible(c) && std::string_view("'\"<&;,)]}[").find(c) == kNone; }
bool IsParameterByte(char c) {
  return IsVisible(c) && !IsQuote(c) && c != '&' && c != '#' && c != '>';
}
bool IsHeaderByte(char c) { return (IsVisible(c) || IsSpace(c)) && !IsQuote(c); }

bool EqualsLower(std::string_view word, std::string_view lower) {
  return std::ranges::equal(word, lower, {}, Lower);
}

// Recognizes `?`, `%s`, `%(name)s`, `$1` and `:name`.
bool IsSqlPlaceholder(std::string_view value) {
  if (value == "?" || value == "%s" || value.starts_with("%(")) return true;
  value = value.substr(0, value.find("::"));
  if (value.size() < 2) return false;
  const auto is_name = [](char c) { return IsWordByte(c) && !IsUpper(c); };
  return (value[0] == '$' && value.size() <= 4 && SkipWhile(value, 1, IsDigit) == value.size()) ||
         (value[0] == ':' && SkipWhile(value, 1, is_name) == value.size());
}

// Returns whether the string after `word` is a password in SQL. In lower case it may be prose.
bool IsSqlPassword(std::string_view word, std::string_view before) {
  return word == "PASSWORD" || (word == "BY" && before.ends_with("IDENTIFIED ")) ||
         (word == "by" && before.ends_with("identified ")) ||
         (word == "password" && (before.ends_with(" with ") || before.ends_with(" encrypted ")));
}

// Each method that examines a position returns the offset at which the scan continues, so that the
// total work is linear. With SecretNames::V1, the finder must find what it has always found.
class ShapeFinder {
 public:
  ShapeFinder(std::string_view text, TextKind kind, const SecretNames& names,
              std::vector<ByteRange>& found)
      : text_(text),
        in_source_(kind == TextKind::kSource),
        is_v1_(names.is_v1()),
        names_(names),
        found_(found) {}

  void Run() {
    for (size_t at = 0; at < text_.size();) {
      const size_t end = SkipWhile(text_, at, IsNameByte);
      at = end == at || IsPlainWord(at, end) ? end + 1 : std::max(end, AtWord(at, end));
    }
  }

 private:
  char At(size_t at) const { return at < text_.size() ? text_[at] : '\0'; }

  // Most words start no shape, which their length and the characters after them show.
  bool IsPlainWord(size_t start, size_t end) const {
    const size_t size = end - start;
    if (size >= kMinKeyBytes || text_[start] == '-') return false;
    const char next = At(end);
    if (IsDigit(text_[start]) && size >= 4) return false;
    if (next == ' ') {
      const bool may_be_scheme = Lower(text_[start]) == 'b' && (size == 5 || size == 6);
      return IsWordByte(At(end + 1)) && !may_be_scheme && text_[end - 1] != 'N';
    }
    return next == ',' || next == '.' || next == '/' || next == '(' || next == ')' || next == '}';
  }

  // Returns the offset after the quote at `at`, or `at` if there is none. The quote may be escaped,
  // as in JSON inside JSON.
  size_t PastQuote(size_t at) const {
    if (At(at) != '\\') return IsQuote(At(at)) ? at + 1 : at;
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
    const size_t past = is_v1_ ? end : AtAddedShape(word, start, end);
    return past > end ? past : AfterName(word, end);
  }

  // Finds the shapes that the first rules lack. Returns `end` if there is none.
  size_t AtAddedShape(std::string_view word, size_t start, size_t end) {
    if (IsDigit(word[0])) return word.size() < 4 ? end : AtNumber(start, end);
    if (word[0] == '-') return AfterFlag(word, start, end);
    const auto starts = [&](std::string_view prefix) { return word.starts_with(prefix); };
    if (word.size() >= kMinKeyBytes && std::ranges::any_of(kWeakKeyPrefixes, starts) &&
        LooksRandom(word)) {
      return Add(start, end);
    }
    const char next = At(end);
    if (next == '=' || (next == ']' && At(end + 1) == '=')) return AtParameter(word, start, end);
    if (next == ' ' && At(end + 1) == '\'' && IsSqlPassword(word, Before(start))) {
      const ByteRange range = Quoted(end + 1);
      return Add(range.start, range.end);
    }
    if (next == '>' && At(start - 1) == '<') {  // An element of XML.
      const size_t close = SkipWhile(text_, end, [](char c) { return c != '<'; });
      if (At(close + 1) == '/' && names_.Match(word)) return Add(end + 1, close);
    }
    if (next == '"' && text_.substr(end).starts_with("\"\r\n\r\n") && names_.Match(word)) {
      return Add(end + 5, std::min(text_.find("\r\n--", end + 5), text_.size()));  // A form's part.
    }
    return end;
  }

  size_t AtNumber(size_t start, size_t end) {
    const size_t length = CardNumberLength(text_.substr(start));
    if (length == 0 || (At(start - 1) == '.' && IsDigit(At(start - 2)))) return end;
    // A name counts only in `name=` and `name: `.
    const std::string_view before = Before(start);
    const size_t separator = before.find_last_not_of(" '\"");
    if (separator != kNone && (before[separator] == '=' || before[separator] == ':') &&
        names_.ExplainsValue(NameAtEnd(before.substr(0, separator)))) {
      return end;
    }
    return Add(start, start + length);
  }

  static std::string_view NameAtEnd(std::string_view text) {
    while (!text.empty() && IsQuote(text.back())) text.remove_suffix(1);
    size_t start = text.size();
    while (start > 0 && IsNameByte(text[start - 1])) --start;
    return text.substr(start);
  }

  // Reads a parameter of a URL or a form, such as `?sig=abc` or `user[password]=abc`.
  size_t AtParameter(std::string_view name, size_t start, size_t end) {
    const char before = At(start - 1);
    const size_t value_at = end + (At(end) == ']' ? 2 : 1);
    if (before != '?' && before != '&' && before != '#' && At(end) != ']' && start > 0) return end;
    constexpr size_t kMaxBytesJudged = 256;
    const std::string_view head = text_.substr(0, value_at + kMaxBytesJudged);
    const size_t stop = SkipWhile(head, value_at, IsParameterByte);
    if (start == 0 && At(stop) != '&') return end;
    const std::string_view value = text_.substr(value_at, stop - value_at);
    const auto is_name = [&](std::string_view known) { return EqualsLower(name, known); };
    constexpr std::string_view kNames[] = {"key",    "code",    "sig", "signature",    "hmac",
                                           "ticket", "session", "sid", "code_verifier"};
    // Signed URLs name their service first, as in `X-Amz-Signature`.
    const bool is_known = std::ranges::any_of(kNames, is_name) ||
                          EqualsLower(name.substr(name.rfind('-') + 1), "signature");
    const bool is_secret = names_.Match(name, value) ||
                           (is_known && IsUnlikeOtherText(value) && !names_.ExplainsValue(name));
    if (!is_secret || value.starts_with(kMasked) ||
        std::ranges::count(kNullAndBooleans, value) > 0) {
      return end;
    }
    return Add(value_at, SkipWhile(text_, stop, IsParameterByte));
  }

  // Reads a command's password, whether the command is one string or a list of them.
  size_t AfterFlag(std::string_view word, size_t start, size_t end) {
    const auto follows = [&](std::string_view part) { return Before(start).find(part) != kNone; };
    const bool is_long = word.starts_with("--");
    const auto takes_password = [&](const auto& entry) {
      return (is_long ? word == entry.second : word.starts_with(entry.second)) &&
             follows(entry.first);
    };
    if (!std::ranges::any_of(kPasswordFlags, takes_password) &&
        !(is_long && At(end) == ' ' && names_.Match(word) && follows("Command '"))) {
      return end;
    }
    size_t value_at = start + 2;
    if (is_long || word.size() == 2) {
      // MySQL's clients prompt for the password unless it is attached to the flag.
      if (!is_long && (follows("mysql") || follows("mariadb"))) return end;
      value_at = SkipWhile(text_, end, [](char c) { return IsQuote(c) || c == ',' || c == ' '; });
      if (At(value_at) == '-' || At(value_at) == ']') return end;
    }
    const size_t stop =
        SkipWhile(text_, value_at, [](char c) { return IsVisible(c) && !IsQuote(c); });
    if (word.starts_with("-u") || word == "--user") {
      const size_t colon = text_.substr(0, stop).find(':', value_at);
      value_at = colon == kNone ? stop : colon + 1;
    }
    return Add(value_at, stop);
  }

  std::string_view Before(size_t at) const {
    const size_t size = std::min<size_t>(at, 200);
    return text_.substr(at - size, size);
  }

  // An unescaped password may contain '/', '@' or a quote.
  size_t InUrl(std::string_view scheme, size_t start) {
    constexpr size_t kMaxUrlBytes = 1024;
    std::string_view url = text_.substr(start, kMaxUrlBytes);
    url = url.substr(0, std::min(SkipWhile(url, 0, IsVisible), url.find("://")));
    for (const std::string_view path : kSecretPaths) {
      if (is_v1_ || !url.starts_with(path)) continue;
      return Add(start + path.size(), start + SkipWhile(url, path.size(), IsParameterByte));
    }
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
    // A form's field may be named like "user[password]".
    if (!is_v1_ && At(end) == ']' && IsQuote(At(end + 1)) && At(end + 2) == ':') ++end;
    const bool is_flag = name.starts_with("--");
    const bool quoted_name = PastQuote(end) > end;
    const size_t separator_at = SkipWhile(text_, PastQuote(end), IsSpace);
    const char separator = At(separator_at);
    const bool has_separator =
        separator == '=' || separator == ':' || (separator == ',' && quoted_name);
    if ((!has_separator && !(is_flag && At(end) == ' ')) || !names_.MayMatch(name)) return end;

    size_t start = SkipWhile(text_, separator_at + (has_separator ? 1 : 0), IsSpace);
    const bool is_unspaced_assignment =
        separator == '=' && separator_at == end && start == separator_at + 1;
    const bool in_list = At(start) == '[' && PastQuote(start + 1) > start + 1;
    if (in_list) ++start;
    if (At(start) == 'b' && IsQuote(At(start + 1))) ++start;
    const bool quoted = PastQuote(start) > start;
    const std::string_view head = text_.substr(std::min(PastQuote(start), text_.size()), 128);
    if (!names_.Match(name, head.substr(0, SkipWhile(head, 0, IsKeyByte)))) return end;
    if (!is_v1_ && !in_source_ && is_unspaced_assignment && At(start) == '{' &&
        !IsQuote(At(start + 1))) {
      return Add(start + 1, std::min(text_.find('}', start), text_.size()));  // As ODBC quotes.
    }
    if (!quoted && separator == ':' &&
        (EqualsLower(name, "authorization") || EqualsLower(name, "cookie"))) {
      return InHeader(start);
    }
    const ByteRange range =
        quoted ? Quoted(start) : ByteRange{start, SkipWhile(text_, start, IsBareByte)};
    const std::string_view value = text_.substr(range.start, range.end - range.start);
    if (std::ranges::count(kNullAndBooleans, value) > 0 || (is_flag && value.starts_with('-')))
      return end;
    if (!is_v1_) {
      // A form lists its complaints about a field as sentences.
      const bool is_complaint = in_list && value.ends_with('.') && IsUpper(value[0]) &&
                                std::ranges::count(value, ' ') >= 2;
      const bool is_column = separator == ',' && !is_flag &&
                             (At(range.end + 1) == '.' ||
                              (value.find('_') != kNone && std::ranges::none_of(value, IsDigit)));
      if (is_complaint || is_column) return end;
      if (!quoted && IsSqlPlaceholder(value)) return range.end;
      if (quoted_name && separator == ':' && !in_source_) {
        if (in_list) {
          const size_t close = ContentsEnd(start);
          const bool has_one_item = close - range.end <= range.start - start;
          return Add(range.start, has_one_item ? range.end : close);
        }
        if (At(start) == '{') return Add(start + 1, ContentsEnd(start + 1));
      }
      const bool is_json_number = quoted_name && separator == ':' && IsDigit(At(start));
      if (is_json_number) return Add(range.start, range.end);
    }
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

  // Returns the offset of the bracket that closes the list or object that `at` is in.
  size_t ContentsEnd(size_t at) const {
    for (int depth = 0; at < text_.size(); ++at) {
      if (const size_t opened = PastQuote(at); opened > at) {
        at = Quoted(at).end + (opened - at) - 1;
      } else if (text_[at] == '[' || text_[at] == '{') {
        ++depth;
      } else if ((text_[at] == ']' || text_[at] == '}') && depth-- == 0) {
        return at;
      }
    }
    return text_.size();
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
  const bool is_v1_;
  const SecretNames& names_;
  std::vector<ByteRange>& found_;
};

// Finds the shapes that percent-encoding hides, as in `next=%2Fa%3Ftoken%3Dabc`.
void FindEncodedShapes(std::string_view text, TextKind kind, const SecretNames& names,
                       std::vector<ByteRange>& found) {
  std::string decoded;
  std::vector<size_t> offsets;
  for (size_t at = 0; at < text.size(); ++at) {
    offsets.push_back(at);
    const char* digits = text.data() + at + 1;
    unsigned char byte = 0;
    const bool is_escape = text[at] == '%' && at + 2 < text.size() &&
                           std::from_chars(digits, digits + 2, byte, 16).ptr == digits + 2;
    decoded += is_escape ? static_cast<char>(byte) : text[at];
    if (is_escape) at += 2;
  }
  if (decoded.size() == text.size()) return;
  offsets.push_back(text.size());
  const size_t first = found.size();
  ShapeFinder(decoded, kind, names, found).Run();
  for (ByteRange& range : std::span(found).subspan(first)) {
    range = {offsets[range.start], offsets[range.end]};
  }
}

}  // namespace

void FindSecretShapes(std::string_view text, TextKind kind, const SecretNames& names,
                      std::vector<ByteRange>& found) {
  // Every shape is a long key or a card number, or contains a separator. This skips most values.
  const auto is_separator = [](char c) { return c == ':' || c == '=' || c == ',' || c == ' '; };
  const bool may_be_card = text.size() >= kMinCardDigits && IsDigit(text[2]) && IsDigit(text[3]);
  if (text.size() < kMinKeyBytes && !may_be_card && std::ranges::none_of(text, is_separator))
    return;
  ShapeFinder(text, kind, names, found).Run();
  if (names.is_v1()) return;
  if (text.find('%') != kNone) FindEncodedShapes(text, kind, names, found);
  if (kind == TextKind::kValue) FindEchoedInput(text, names, found);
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

}  // namespace treefall
