#include "analysis/remap/maps/segments.h"

#include <algorithm>
#include <array>
#include <limits>
#include <utility>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

constexpr int64_t kMaxPosition = std::numeric_limits<int32_t>::max();

constexpr std::array<int8_t, 256> kDigits = [] {
  constexpr std::string_view kAlphabet =
      "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  std::array<int8_t, 256> digits{};
  digits.fill(-1);
  for (size_t i = 0; i < kAlphabet.size(); ++i) digits[kAlphabet[i]] = static_cast<int8_t>(i);
  return digits;
}();

// A segment is 1, 4 or 5 numbers. Each is a delta from the same field of the previous segment.
enum Field { kColumn, kSource, kSourceLine, kSourceColumn, kName, kFields };
constexpr std::array<const char*, kFields> kFieldNames = {
    "generated column", "index into \"sources\"", "original line", "original column",
    "index into \"names\""};

bool EndsSegment(std::string_view rest) {
  return rest.empty() || rest.front() == ',' || rest.front() == ';';
}

// Consumes one VLQ number from `rest` and adds it to `total`. Returns an error message, or null.
//
// Each base64 digit is   32: more follow | 16 8 4 2 1: the next five bits, lowest first
// The lowest bit of the whole number is its sign. Any number of zero digits may pad it.
const char* AddNumber(std::string_view& rest, int64_t& total) {
  uint64_t bits = 0;
  for (int shift = 0;; shift = std::min(shift + 5, 35)) {
    if (EndsSegment(rest)) return "a number is cut short";
    const int8_t digit = kDigits[static_cast<unsigned char>(rest.front())];
    if (digit < 0) return "a character is not a base64 digit";
    rest.remove_prefix(1);
    bits |= static_cast<uint64_t>(digit & 31) << shift;
    if (bits >> 32 != 0) return "a number does not fit in 32 bits";
    if ((digit & 32) == 0) break;
  }
  const auto size = static_cast<int64_t>(bits >> 1);
  // Negative zero means INT32_MIN.
  total += (bits & 1) == 0 ? size : size == 0 ? -kMaxPosition - 1 : -size;
  return nullptr;
}

}  // namespace

absl::Status Segments::Append(std::string_view mappings, SectionOffset offset, IndexRange sources,
                              IndexRange names) {
  TREEFALL_TRY(EndSectionAt(offset));
  const std::array<int64_t, kFields> ends = {kMaxPosition + 1, static_cast<int64_t>(sources.count),
                                             kMaxPosition + 1, kMaxPosition + 1,
                                             static_cast<int64_t>(names.count)};
  std::array<int64_t, kFields> fields = {};
  int64_t line = offset.line;
  std::string_view rest = mappings;
  const auto invalid = [&](const auto&... cause) {
    return absl::InvalidArgumentError(absl::StrCat("\"mappings\", for generated line ", line + 1,
                                                   " at character ", mappings.size() - rest.size(),
                                                   ": ", cause...));
  };
  for (bool after_comma = false; after_comma || !rest.empty();) {
    if (!after_comma && rest.front() == ';') {
      rest.remove_prefix(1);
      ++line;
      fields[kColumn] = 0;
      continue;
    }
    int count = 0;
    for (; !EndsSegment(rest); ++count) {
      if (count == kFields) return invalid("a segment has more than 5 numbers");
      if (const char* error = AddNumber(rest, fields[count])) return invalid(error);
      if (fields[count] < 0 || fields[count] >= ends[count]) {
        return invalid("the ", kFieldNames[count], " is ", fields[count],
                       ", which is out of range");
      }
    }
    if (count != 1 && count < 4) return invalid("a segment has ", count, " numbers, not 1, 4 or 5");
    after_comma = rest.starts_with(',');
    if (after_comma) rest.remove_prefix(1);

    const int64_t column = fields[kColumn] + (line == offset.line ? offset.column : 0);
    if (line > kMaxPosition || column > kMaxPosition) {
      return invalid("with its section's offset, the position does not fit in 32 bits");
    }
    Segment segment{.column = static_cast<int32_t>(column)};
    if (count >= 4) {
      segment.source = static_cast<int32_t>(sources.first + fields[kSource]);
      segment.source_line = static_cast<int32_t>(fields[kSourceLine]);
      segment.source_column = static_cast<int32_t>(fields[kSourceColumn]);
    }
    if (count == 5) segment.name = static_cast<int32_t>(names.first + fields[kName]);
    Add(static_cast<int32_t>(line), segment);
  }
  SortLastLine();
  return absl::OkStatus();
}

absl::Status Segments::EndSectionAt(SectionOffset offset) {
  // Bundlers close a section with an empty segment just where the next one starts.
  while (!lines_.empty() &&
         SectionOffset{lines_.back().number, segments_.back().column} >= offset) {
    if (segments_.back().source >= 0) {
      return absl::InvalidArgumentError("\"offset\" lies within the section before");
    }
    segments_.pop_back();
    if (lines_.back().first == segments_.size()) lines_.pop_back();
  }
  section_start_ = segments_.size();
  // An empty segment stops the last segment from extending into a section on the same line.
  if (!lines_.empty() && lines_.back().number == offset.line && offset.column <= kMaxPosition) {
    segments_.push_back({.column = static_cast<int32_t>(offset.column)});
  }
  return absl::OkStatus();
}

void Segments::Add(int32_t line, const Segment& segment) {
  if (lines_.empty() || lines_.back().number != line) {
    SortLastLine();
    lines_.push_back({line, static_cast<uint32_t>(segments_.size())});
  } else if (segment.column < segments_.back().column) {
    sorted_ = false;
  } else if (segments_.back().source < 0 && segments_.back().column == segment.column) {
    segments_.pop_back();
  }
  segments_.push_back(segment);
}

void Segments::SortLastLine() {
  if (std::exchange(sorted_, true)) return;
  // Earlier sections on this line are in order, and sorting them again for each would be quadratic.
  const std::span<Segment> line =
      std::span(segments_).subspan(std::max<size_t>(lines_.back().first, section_start_));
  const std::vector<Segment> unsorted(line.begin(), line.end());
  std::vector<std::pair<int32_t, uint32_t>> order;
  order.reserve(line.size());
  for (uint32_t i = 0; i < line.size(); ++i) order.emplace_back(line[i].column, i);
  std::sort(order.begin(), order.end());
  for (size_t i = 0; i < line.size(); ++i) line[i] = unsorted[order[i].second];
}

void Segments::ShrinkToFit() {
  lines_.shrink_to_fit();
  segments_.shrink_to_fit();
}

std::span<const Segment> Segments::OnLine(int64_t line) const {
  const auto found = std::partition_point(lines_.begin(), lines_.end(),
                                          [&](const Line& each) { return each.number < line; });
  if (found == lines_.end() || found->number != line) return {};
  const size_t end = found + 1 == lines_.end() ? segments_.size() : found[1].first;
  return std::span(segments_).subspan(found->first, end - found->first);
}

size_t Segments::bytes() const {
  return lines_.capacity() * sizeof(Line) + segments_.capacity() * sizeof(Segment);
}

}  // namespace treefall
