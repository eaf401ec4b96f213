#include "storage/model/words.h"

#include <utf8proc.h>

#include <algorithm>
#include <array>

#include "absl/strings/ascii.h"

namespace treefall {
namespace {

// Longer terms would take more space, and would distinguish few more texts.
constexpr size_t kMaxTermBytes = 12;
constexpr size_t kMaxProbes = 4;

enum class CharClass : uint8_t { kSpace, kOther, kLower, kUpper, kDigit, kAccent, kCaseless };

CharClass ClassOfAscii(char c) {
  if (c >= 'a' && c <= 'z') return CharClass::kLower;
  if (c >= '0' && c <= '9') return CharClass::kDigit;
  if (c >= 'A' && c <= 'Z') return CharClass::kUpper;
  return c == ' ' || (c >= '\t' && c <= '\r') ? CharClass::kSpace : CharClass::kOther;
}

CharClass ClassOf(int32_t point) {
  switch (utf8proc_category(point)) {
    case UTF8PROC_CATEGORY_LU:
    case UTF8PROC_CATEGORY_LT:
      return CharClass::kUpper;
    case UTF8PROC_CATEGORY_LL:
      return CharClass::kLower;
    case UTF8PROC_CATEGORY_ND:
    case UTF8PROC_CATEGORY_NL:
      return CharClass::kDigit;
    case UTF8PROC_CATEGORY_MN:
    case UTF8PROC_CATEGORY_MC:
      return CharClass::kAccent;
    case UTF8PROC_CATEGORY_LO:
    case UTF8PROC_CATEGORY_LM:
      return CharClass::kCaseless;
    case UTF8PROC_CATEGORY_ZS:
      return CharClass::kSpace;
    default:
      return CharClass::kOther;
  }
}

void AppendFolded(int32_t point, std::string& text) {
  std::array<int32_t, 8> points{};
  int boundary = 0;
  const auto options = static_cast<utf8proc_option_t>(  // NOLINT(*EnumCastOutOfRange): flags.
      UTF8PROC_CASEFOLD | UTF8PROC_DECOMPOSE);
  auto count = utf8proc_decompose_char(point, points.data(), points.size(), options, &boundary);
  if (count < 1 || count > std::ssize(points)) {
    points[0] = point;
    count = 1;
  }
  for (int i = 0; i < count; ++i) {
    std::array<uint8_t, 4> bytes{};
    text.append(bytes.begin(), bytes.begin() + utf8proc_encode_char(points[i], bytes.data()));
  }
}

// Removes the first character of `rest`, appends its folded form to `text`, and returns its class.
CharClass FoldNext(std::string_view& rest, std::string& text) {
  int32_t point = 0;
  const auto size = absl::ascii_isascii(rest[0])
                        ? 0
                        : utf8proc_iterate(reinterpret_cast<const uint8_t*>(rest.data()),
                                           std::ssize(rest), &point);
  const CharClass kind = size > 0 ? ClassOf(point) : ClassOfAscii(rest[0]);
  if (kind == CharClass::kSpace) {
    if (!text.ends_with(' ')) text.push_back(' ');
  } else if (size > 0) {
    AppendFolded(point, text);
  } else {
    text.push_back(absl::ascii_tolower(rest[0]));
  }
  rest.remove_prefix(size > 0 ? size : 1);
  return kind;
}

}  // namespace

void FoldedText::Assign(std::string_view text) {
  text_.clear();
  marks_.clear();
  CharClass before = CharClass::kOther;
  size_t start_before = 0;
  while (!text.empty()) {
    const size_t start = text_.size();
    const CharClass kind = FoldNext(text, text_);
    const bool in_word = kind != CharClass::kSpace && kind != CharClass::kOther;
    const bool after_word = before != CharClass::kSpace && before != CharClass::kOther;
    if (!in_word || (kind == CharClass::kAccent && !after_word)) {
      marks_.resize(text_.size(), Mark::kGap);
      before = CharClass::kOther;
      continue;
    }
    marks_.resize(text_.size(), Mark::kInside);
    if (kind == CharClass::kAccent) continue;
    if (!after_word || kind == CharClass::kCaseless || before == CharClass::kCaseless) {
      marks_[start] = Mark::kStart;
    } else if (before == CharClass::kLower && kind == CharClass::kUpper) {
      marks_[start] = Mark::kCamelBoundary;
    } else if (before == CharClass::kUpper && kind == CharClass::kLower &&
               !StartsRun(start_before)) {
      marks_[start_before] = Mark::kCamelBoundary;  // As in `OSError` and `Base64Error`.
    }
    before = kind;
    start_before = start;
  }
  marks_.push_back(Mark::kGap);
}

void FoldedText::Trim() {
  const auto is_word = [](Mark mark) { return mark != Mark::kGap; };
  const auto start = std::ranges::find_if(marks_, is_word);
  if (start == marks_.end()) return;
  const auto end = std::find_if(marks_.rbegin(), marks_.rend(), is_word).base();
  text_ = text_.substr(start - marks_.begin(), end - start);
  marks_ = std::vector(start, end);
  marks_.push_back(Mark::kGap);
}

bool FoldedText::Has(const FoldedText& needle, bool prefix) const {
  for (size_t at = text_.find(needle.text_); at != std::string::npos;
       at = text_.find(needle.text_, at + 1)) {
    if (marks_[at] != Mark::kInside &&
        (prefix || marks_[at + needle.text_.size()] != Mark::kInside)) {
      return true;
    }
  }
  return false;
}

void FoldedText::ForEachTerm(absl::FunctionRef<void(std::string_view)> visit) const {
  // A needle's case is ignored, so one word of it may span any consecutive camelCase parts.
  for (size_t start = 0; start < text_.size(); ++start) {
    if (marks_[start] == Mark::kGap || marks_[start] == Mark::kInside) continue;
    for (size_t end = start + 1;; ++end) {
      const bool is_last = EndsRun(end) || end - start == kMaxTermBytes;
      if (is_last || marks_[end] == Mark::kCamelBoundary) visit({&text_[start], end - start});
      if (is_last) break;
    }
  }
}

std::vector<FoldedText::Probe> FoldedText::Probes(bool prefix) const {
  std::vector<Probe> probes;
  for (size_t start = 0; start < text_.size(); ++start) {
    if (!StartsRun(start)) continue;
    size_t end = start + 1;
    while (!EndsRun(end)) ++end;
    probes.push_back(
        {text_.substr(start, std::min(end - start, kMaxTermBytes)), prefix && end == text_.size()});
  }
  std::ranges::sort(probes, std::greater(), [](const Probe& probe) { return probe.term.size(); });
  probes.resize(std::min(probes.size(), kMaxProbes));
  return probes;
}

}  // namespace treefall
