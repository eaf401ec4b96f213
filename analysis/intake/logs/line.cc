#include "analysis/intake/logs/line.h"

#include <re2/re2.h>

#include <algorithm>

#include "absl/strings/ascii.h"

namespace treefall::logs {
namespace {

constexpr size_t kEpochDigits = 10;

bool IsDigitAt(std::string_view text, size_t at) {
  return at < text.size() && absl::ascii_isdigit(text[at]);
}

// Returns the number that starts `text`, with its padding spaces and all the parts of a date or
// time. Empty if there is none.
std::string_view NumberAt(std::string_view text) {
  size_t end = text.find_first_not_of(' ');
  if (!IsDigitAt(text, end)) return {};
  constexpr std::string_view kSeparators = ":.,/-T";
  while (IsDigitAt(text, end) ||
         (IsDigitAt(text, end + 1) && kSeparators.find(text[end]) != kSeparators.npos))
    ++end;
  return text.substr(0, end);
}

// Distinguishes a date or time from an IP address or a thread's id.
bool IsTime(std::string_view number) {
  number.remove_prefix(number.find_first_not_of(' '));
  const auto count = [&](char c) { return std::ranges::count(number, c); };
  if (count('.') >= 3 && count(':') < 2) return false;
  if (number.find_first_of(":.,") != number.npos) return true;
  const bool is_epoch = number.size() >= kEpochDigits && number.size() % 3 == 1;
  return count('-') + count('/') == 0 ? is_epoch : count('-') == 2 || count('/') == 2;
}

std::string_view WordAt(std::string_view text) {
  return {text.begin(), std::ranges::find_if_not(text, absl::ascii_isalnum)};
}

// Whether `word` looks like a counter, an id or a level.
bool MayVary(std::string_view word) {
  return !word.empty() &&
         (absl::ascii_isdigit(word[0]) || std::ranges::all_of(word, absl::ascii_isxdigit) ||
          std::ranges::all_of(word, absl::ascii_isupper));
}

}  // namespace

std::optional<std::string_view> Prefix::Strip(std::string_view line) const {
  std::string_view rest = sample;
  while (!rest.empty() && !line.empty()) {
    std::string_view expected = NumberAt(rest), actual = NumberAt(line);
    const char before = rest.size() < sample.size() ? sample[sample.size() - rest.size() - 1] : ' ';
    const bool is_free =
        has_counters && (rest[0] == ' ' || (!absl::ascii_isalnum(before) && before != '-' &&
                                            before != '_' && before != '.'));
    const bool are_numbers = !expected.empty() && !actual.empty();
    const bool is_name =
        before == '-' && expected.find(':') == expected.npos;  // As in "worker-1.2".
    const bool are_times = are_numbers && !is_name && IsTime(expected) && IsTime(actual);
    if (is_free && !are_times && MayVary(WordAt(rest)) && MayVary(WordAt(line))) {
      expected = WordAt(rest);
      actual = WordAt(line);
    } else if (!are_numbers) {
      if (rest[0] != line[0]) return std::nullopt;
      expected = actual = rest.substr(0, 1);
    } else if (expected != actual && !are_times && !is_free) {
      return std::nullopt;
    }
    rest.remove_prefix(expected.size());
    line.remove_prefix(actual.size());
  }
  // A blank line may have lost the spaces that end its prefix.
  return rest.find_first_not_of(" \t") == rest.npos ? std::optional(line) : std::nullopt;
}

bool StartsRecordLike(std::string_view line, std::string_view sample) {
  static const RE2 unmistakable(R"(^(\[?\d[\d/.-]{5,9}[T ,]+\d\d:|\{"|##\[))", RE2::Latin1);
  const auto kind = [](std::string_view text) {
    return absl::ascii_isdigit(text[0]) ? '0' : absl::ascii_isalpha(text[0]) ? 'a' : text[0];
  };
  return StartsRecord(line) && ((!sample.empty() && kind(sample) == kind(line)) ||
                                RE2::PartialMatch({line.data(), line.size()}, unmistakable));
}

bool StartsRecord(std::string_view line) {
  static const RE2 start(
      R"(^(.{0,24}\d\d:\d\d:\d\d|[\d.:a-f]+(:\d+)? - \S+ \[|\{"|##\[|(time|ts|level)=|)"
      R"(\[?(TRACE|DEBUG|INFO|NOTICE|WARN(ING)?|ERROR|CRITICAL|FATAL)\b))",
      RE2::Latin1);
  return !line.starts_with(' ') && RE2::PartialMatch({line.data(), line.size()}, start);
}

}  // namespace treefall::logs
