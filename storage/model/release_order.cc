#include "storage/model/release_order.h"

#include <algorithm>
#include <string>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"

namespace treefall {
namespace {

// A count of digits, and the digits without leading zeros. Such pairs sort as numbers of any size.
using Number = std::pair<size_t, std::string>;

// The suffixes of a version, in the order on which PEP 440 and Semantic Versioning agree.
enum class Stage { kDevelopment, kAlpha, kBeta, kCandidate, kFinal, kPost };

constexpr std::pair<std::string_view, Stage> kStages[] = {
    {"dev", Stage::kDevelopment}, {"snapshot", Stage::kDevelopment},
    {"a", Stage::kAlpha},         {"alpha", Stage::kAlpha},
    {"b", Stage::kBeta},          {"beta", Stage::kBeta},
    {"c", Stage::kCandidate},     {"rc", Stage::kCandidate},
    {"pre", Stage::kCandidate},   {"preview", Stage::kCandidate},
    {"post", Stage::kPost},       {"hotfix", Stage::kPost},
};

struct Version {
  std::vector<Number> numbers;
  Stage stage = Stage::kFinal;
  std::vector<Number> stage_numbers;

  auto operator<=>(const Version&) const = default;
};

struct Release {
  std::string prefix;
  Version version;
  // Whether the name ends in text that has no order, such as the hash in 1.4.2-3f9a12c.
  bool has_label = false;
};

bool IsSeparator(char c) { return c == '.' || c == '-' || c == '_'; }

std::string_view TakeWhile(std::string_view& text, bool (*is_part)(unsigned char)) {
  const std::string_view taken(text.begin(), std::ranges::find_if_not(text, is_part));
  text.remove_prefix(taken.size());
  return taken;
}

bool IsHash(std::string_view text) {
  const std::string_view word = TakeWhile(text, absl::ascii_isalnum);
  // One in 27 of Git's 7-digit hashes has no letter. A longer run of digits is a date or a time.
  return word.size() >= 7 && std::ranges::all_of(word, absl::ascii_isxdigit) &&
         (word.size() == 7 || !std::ranges::all_of(word, absl::ascii_isdigit));
}

std::vector<Number> TakeNumbers(std::string_view& text) {
  std::vector<Number> numbers;
  while (!text.empty()) {
    std::string_view rest = text.substr(IsSeparator(text[0]) ? 1 : 0);
    if (rest.empty() || !absl::ascii_isdigit(rest[0]) || IsHash(rest)) break;
    std::string_view digits = TakeWhile(rest, absl::ascii_isdigit);
    while (digits.starts_with('0')) digits.remove_prefix(1);
    numbers.emplace_back(digits.size(), digits);
    text = rest;
  }
  return numbers;
}

std::optional<Release> Parse(std::string_view name) {
  const std::string lower = absl::AsciiStrToLower(std::string(name.substr(0, name.find('+'))));
  const size_t package = lower.rfind('@') + 1;  // 0 if there is no `@`.
  const size_t start = lower.find_first_of("0123456789", package);
  if (start == std::string::npos) return std::nullopt;
  size_t word = start;
  while (word > 0 && absl::ascii_isalnum(lower[word - 1])) --word;
  if (IsHash(std::string_view(lower).substr(word))) return std::nullopt;

  Release release{lower.substr(0, start == word + 1 && lower[word] == 'v' ? word : start)};
  std::string_view rest = std::string_view(lower).substr(start);
  std::vector<Number>& numbers = release.version.numbers = TakeNumbers(rest);
  if (numbers.empty() || (numbers.size() == 1 && !rest.empty())) return std::nullopt;
  while (!numbers.empty() && numbers.back().first == 0) numbers.pop_back();
  if (rest.empty()) return release;

  rest.remove_prefix(IsSeparator(rest[0]) ? 1 : 0);
  const bool is_hash = IsHash(rest);
  const std::string_view word_after = TakeWhile(rest, absl::ascii_isalpha);
  const auto* stage = std::ranges::find(kStages, word_after, [](auto& s) { return s.first; });
  if (!is_hash && stage != std::end(kStages)) {
    release.version.stage = stage->second;
    release.version.stage_numbers = TakeNumbers(rest);
  }
  release.has_label = !rest.empty() || release.version.stage == Stage::kFinal;
  return release;
}

}  // namespace

std::optional<std::strong_ordering> CompareReleases(std::string_view a, std::string_view b) {
  if (a == b) return std::strong_ordering::equal;
  const std::optional<Release> left = Parse(a);
  const std::optional<Release> right = Parse(b);
  if (!left || !right || left->prefix != right->prefix) return std::nullopt;
  if (left->version.numbers == right->version.numbers && (left->has_label || right->has_label)) {
    return std::nullopt;
  }
  return left->version <=> right->version;
}

}  // namespace treefall
