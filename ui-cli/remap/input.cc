#include "ui-cli/remap/input.h"

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "common/text/unicode.h"
#include "ui-cli/upload/text.h"

namespace treefall::cli {
namespace {

constexpr size_t kLongestQuote = 40;
// Code may hold a stray NUL. With more than one in this many bytes, it is not text.
constexpr size_t kBytesForEachNul = 16;

std::string_view Trimmed(std::string_view text) {
  while (!text.empty() && absl::ascii_isspace(text.front())) text.remove_prefix(1);
  while (!text.empty() && absl::ascii_isspace(text.back())) text.remove_suffix(1);
  return text;
}

bool IsMostlyUtf8(std::string_view text) {
  int64_t lead = 0;
  while (!text.empty()) {
    const DecodedChar next = DecodeChar(text);
    lead += IsStrayByte(next.code) ? -1 : next.bytes > 1 ? 1 : 0;
    text.remove_prefix(next.bytes);
  }
  return lead >= 0;
}

absl::StatusOr<std::string> ReadAs(const std::string& path, Encoding encoding) {
  std::string text;
  absl::Status read = ReadChunks(path, encoding, [&](const v1::Source& chunk) {
    text += chunk.text();
    const size_t most_nuls = 1 + chunk.text().size() / kBytesForEachNul;
    if (std::cmp_less_equal(std::ranges::count(chunk.text(), '\0'), most_nuls)) {
      return absl::OkStatus();
    }
    return absl::InvalidArgumentError(
        absl::StrCat(path, " is not text, or is UTF-16 with no byte-order mark; save it as UTF-8"));
  });
  if (!read.ok()) return read;
  return text;
}

}  // namespace

absl::StatusOr<TextSpan> ParsePosition(std::string_view text) {
  text = Trimmed(text);
  const auto refuse = [&](const char* cause) {
    return absl::InvalidArgumentError(absl::StrCat("'", std::string(text.substr(0, kLongestQuote)),
                                                   text.size() > kLongestQuote ? "...' " : "' ",
                                                   cause));
  };
  constexpr const char* kMalformed =
      "is not a position; write LINE, LINE:COL or LINE:COL-END_LINE:END_COL";
  constexpr std::string_view kSeparators = ":-:";
  std::vector<int32_t> numbers;
  for (std::string_view rest = text;; rest.remove_prefix(1)) {
    if (rest.empty() || !absl::ascii_isdigit(rest.front())) return refuse(kMalformed);
    const auto [end, error] = std::from_chars(rest.begin(), rest.end(), numbers.emplace_back());
    if (error != std::errc()) return refuse("has a number over 2147483647");
    rest.remove_prefix(end - rest.begin());
    if (rest.empty()) break;
    if (numbers.size() > kSeparators.size() || rest.front() != kSeparators[numbers.size() - 1]) {
      return refuse(kMalformed);
    }
  }
  if (numbers.size() == 3) return refuse(kMalformed);
  if (numbers[0] == 0) return refuse("names line 0; lines count from 1, and columns from 0");
  if (numbers.size() == 1) return TextSpan{numbers[0]};
  if (numbers.size() == 2) return TextSpan{numbers[0], numbers[1]};
  if (std::pair(numbers[2], numbers[3]) < std::pair(numbers[0], numbers[1])) {
    return refuse("ends before it starts");
  }
  return TextSpan{numbers[0], numbers[1], numbers[2], numbers[3]};
}

std::string FormatPosition(const TextSpan& span) {
  std::string text = absl::StrCat(span.line);
  if (!span.column) return text;
  absl::StrAppend(&text, ":", *span.column);
  if (span.end_line && span.end_column) {
    absl::StrAppend(&text, "-", *span.end_line, ":", *span.end_column);
  }
  return text;
}

absl::StatusOr<std::string> ReadWholeText(const std::string& path) {
  std::error_code unknown;
  const absl::StatusOr<Encoding> encoding =
      std::filesystem::is_regular_file(path, unknown) ? DetectEncoding(path) : Encoding::kUtf8;
  if (!encoding.ok()) return encoding.status();
  if (*encoding == Encoding::kLatin1) {
    // One stray byte must not move every column of a file that is otherwise UTF-8.
    absl::StatusOr<std::string> bytes = ReadAs(path, Encoding::kUtf8);
    if (!bytes.ok() || IsMostlyUtf8(*bytes)) return bytes;
  }
  return ReadAs(path, *encoding);
}

}  // namespace treefall::cli
