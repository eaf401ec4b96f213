#include "storage/clickhouse/db/search_text.h"

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "storage/clickhouse/db/sql.h"

namespace treefall::clickhouse {
namespace {

constexpr char kAfterSeparator[] = R"((?:^|[^a-zA-Z0-9\x10-\x1f]))";
constexpr char kBeforeSeparator[] = R"((?:$|[^a-z0-9\x10-\x1f]))";

bool IsEscaped(char c) { return !absl::ascii_isprint(c); }
bool IsSeparator(char c) { return !IsEscaped(c) && !absl::ascii_isalnum(c); }

void AppendByte(char c, std::string& encoded) {
  if (!IsEscaped(c)) return encoded.push_back(c);
  encoded.push_back(static_cast<char>(0x10 | static_cast<uint8_t>(c) >> 4));
  encoded.push_back(static_cast<char>(0x10 | (c & 0x0f)));
}

bool IsBesideEscape(char before, char after) { return IsEscaped(before) || IsEscaped(after); }

std::string PatternForByte(char c) {
  if (absl::ascii_isalpha(c)) return {'[', c, absl::ascii_toupper(c), ']'};
  std::string bytes, pattern;
  AppendByte(c, bytes);
  for (const char byte : bytes) absl::StrAppend(&pattern, "\\x", absl::Hex(byte, absl::kZeroPad2));
  return pattern;
}

}  // namespace

void AppendSearchText(const FoldedText& folded, std::string& encoded) {
  const std::string& text = folded.text();
  for (size_t at = 0; at < text.size(); ++at) {
    const char c = text[at];
    const bool starts_word =
        at > 0 && !folded.IsInsideWord(at) && !IsSeparator(text[at - 1]) && !IsSeparator(c);
    if (starts_word && IsBesideEscape(text[at - 1], c)) {
      encoded.push_back('\x01');
    } else if (starts_word) {
      encoded.push_back(absl::ascii_toupper(c));
      continue;
    }
    AppendByte(c, encoded);
  }
}

std::string HasWords(const std::string& column, const Clause::Term& term) {
  const std::string& needle = term.folded.text();
  if (needle.empty()) return "1";
  const char first = needle.front();
  std::string pattern = (IsSeparator(first) ? "" : kAfterSeparator) + PatternForByte(first);
  if (absl::ascii_isalpha(first)) {
    pattern = absl::StrCat("(?:", pattern, "|", std::string(1, absl::ascii_toupper(first)), ")");
  }
  for (size_t at = 1; at < needle.size(); ++at) {
    absl::StrAppend(&pattern, IsBesideEscape(needle[at - 1], needle[at]) ? "\\x01?" : "",
                    PatternForByte(needle[at]));
  }
  if (!term.prefix && !IsSeparator(needle.back())) pattern += kBeforeSeparator;
  // Without the \x02 alternative, ClickHouse guesses a required substring, sometimes wrongly.
  return absl::StrCat("match(", column, ", ", Quoted("(?:" + pattern + ")|\\x02"), ")");
}

std::string MayHaveWords(const std::string& column, const Clause::Term& term) {
  const std::string& needle = term.folded.text();
  std::string longest, run;
  for (size_t at = 0; at < needle.size(); ++at) {
    const bool is_within_character = term.folded.IsInsideWord(at) && (needle[at] & 0xc0) == 0x80;
    if (at > 0 && IsBesideEscape(needle[at - 1], needle[at]) && !is_within_character) run.clear();
    AppendByte(needle[at], run);
    if (run.size() > longest.size()) longest = run;
  }
  if (longest.empty()) return "1";
  return absl::StrCat("positionCaseInsensitive(", column, ", ", Quoted(longest), ") > 0");
}

}  // namespace treefall::clickhouse
