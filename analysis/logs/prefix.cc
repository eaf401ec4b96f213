#include "analysis/logs/prefix.h"

#include <re2/re2.h>

#include <algorithm>

#include "absl/strings/ascii.h"

namespace treefall::logs {
namespace {

constexpr size_t kDigitsOfAnEpoch = 10;

bool IsDigitAt(std::string_view text, size_t at) {
  return at < text.size() && absl::ascii_isdigit(text[at]);
}

// With the spaces that pad it, and all the parts of a date or a time. Empty if there is none.
std::string_view NumberAt(std::string_view text) {
  size_t end = text.find_first_not_of(' ');
  if (!IsDigitAt(text, end)) return {};
  constexpr std::string_view kBetween = ":.,/-T";
  while (IsDigitAt(text, end) ||
         (IsDigitAt(text, end + 1) && kBetween.find(text[end]) != kBetween.npos))
    ++end;
  return text.substr(0, end);
}

bool IsTime(std::string_view number) {
  number.remove_prefix(number.find_first_not_of(' '));
  const bool is_address = std::ranges::count(number, '.') == 3;
  return !is_address &&
         (number.size() >= kDigitsOfAnEpoch || !std::ranges::all_of(number, absl::ascii_isdigit));
}

}  // namespace

std::optional<std::string_view> Prefix::Strip(std::string_view line) const {
  std::string_view rest = sample;
  while (!rest.empty() && !line.empty()) {
    const std::string_view ours = NumberAt(rest), theirs = NumberAt(line);
    const bool are_numbers = !ours.empty() && !theirs.empty();
    const bool may_count = counts && (rest.size() == sample.size() || rest[0] == ' ');
    if (are_numbers ? ours != theirs && !(IsTime(ours) && IsTime(theirs)) && !may_count
                    : rest[0] != line[0]) {
      return std::nullopt;
    }
    rest.remove_prefix(are_numbers ? ours.size() : 1);
    line.remove_prefix(are_numbers ? theirs.size() : 1);
  }
  // A blank line may have lost the spaces at its end.
  return rest.find_first_not_of(" \t") == rest.npos ? std::optional(line) : std::nullopt;
}

bool StartsRecord(std::string_view line) {
  static const RE2 start(
      R"(^(.{0,24}\d\d:\d\d:\d\d|[\d.:a-f]+(:\d+)? - \S+ \[|\{"|##\[|(time|ts|level)=|)"
      R"(\[?(TRACE|DEBUG|INFO|NOTICE|WARN(ING)?|ERROR|CRITICAL|FATAL)\b))",
      RE2::Latin1);
  return !line.starts_with(' ') && RE2::PartialMatch({line.data(), line.size()}, start);
}

}  // namespace treefall::logs
