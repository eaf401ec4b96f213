#include "storage/clickhouse/db/search_text.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "storage/clickhouse/db/sql.h"

namespace treefall::clickhouse {
namespace {

constexpr char kAfterGap[] = R"((?:^|[^a-zA-Z0-9\x10-\x1f]))";
constexpr char kBeforeGap[] = R"((?:$|[^a-z0-9\x10-\x1f]))";

bool IsEscaped(char c) { return !absl::ascii_isprint(c); }
bool IsGap(char c) { return !IsEscaped(c) && !absl::ascii_isalnum(c); }

void AppendByte(char c, std::string& marked) {
  if (!IsEscaped(c)) return marked.push_back(c);
  marked.push_back(static_cast<char>(0x10 | static_cast<uint8_t>(c) >> 4));
  marked.push_back(static_cast<char>(0x10 | (c & 0x0f)));
}

bool MayBeParted(char before, char after) { return IsEscaped(before) || IsEscaped(after); }

std::string Either(char c) {
  if (absl::ascii_isalpha(c)) return {'[', c, absl::ascii_toupper(c), ']'};
  std::string bytes, pattern;
  AppendByte(c, bytes);
  for (const char byte : bytes) absl::StrAppend(&pattern, "\\x", absl::Hex(byte, absl::kZeroPad2));
  return pattern;
}

}  // namespace

void AppendMarked(const FoldedText& folded, std::string& marked) {
  const std::string& text = folded.text();
  for (size_t at = 0; at < text.size(); ++at) {
    const char c = text[at];
    const bool needs_mark = at > 0 && !folded.IsInsideWord(at) && !IsGap(text[at - 1]) && !IsGap(c);
    if (needs_mark && MayBeParted(text[at - 1], c)) {
      marked.push_back('\x01');
    } else if (needs_mark) {
      marked.push_back(absl::ascii_toupper(c));
      continue;
    }
    AppendByte(c, marked);
  }
}

std::string HasWords(const std::string& column, const Clause::Term& term) {
  const std::string& needle = term.folded.text();
  if (needle.empty()) return "1";
  const char first = needle.front();
  std::string pattern = (IsGap(first) ? "" : kAfterGap) + Either(first);
  if (absl::ascii_isalpha(first)) {
    pattern = absl::StrCat("(?:", pattern, "|", std::string(1, absl::ascii_toupper(first)), ")");
  }
  for (size_t at = 1; at < needle.size(); ++at) {
    absl::StrAppend(&pattern, MayBeParted(needle[at - 1], needle[at]) ? "\\x01?" : "",
                    Either(needle[at]));
  }
  if (!term.prefix && !IsGap(needle.back())) pattern += kBeforeGap;
  // Else ClickHouse looks for a substring that it guesses from the pattern, and may guess wrongly.
  return absl::StrCat("match(", column, ", ", Quoted("(?:" + pattern + ")|\\x02"), ")");
}

std::string MayHaveWords(const std::string& column, const Clause::Term& term) {
  const std::string& needle = term.folded.text();
  std::string longest, stretch;
  for (size_t at = 0; at < needle.size(); ++at) {
    const bool is_within_character = term.folded.IsInsideWord(at) && (needle[at] & 0xc0) == 0x80;
    if (at > 0 && MayBeParted(needle[at - 1], needle[at]) && !is_within_character) stretch.clear();
    AppendByte(needle[at], stretch);
    if (stretch.size() > longest.size()) longest = stretch;
  }
  if (longest.empty()) return "1";
  return absl::StrCat("positionCaseInsensitive(", column, ", ", Quoted(longest), ") > 0");
}

}  // namespace treefall::clickhouse
