#include "analysis/render/common/report_fields.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/time/time.h"
#include "analysis/remap/maps/columns.h"

namespace treefall {

size_t MaxRenderedBytes(const v1::Report& report) {
  constexpr size_t kMinBytes = size_t{2} << 20, kMaxBytes = size_t{64} << 20, kMaxGrowth = 512;
  return std::min(kMinBytes + kMaxGrowth * report.ByteSizeLong(), kMaxBytes);
}

std::string FormatTimestamp(int64_t unix_nanos) {
  return absl::FormatTime("%Y-%m-%dT%H:%M:%E6SZ", absl::FromUnixNanos(unix_nanos),
                          absl::UTCTimeZone());
}

std::string LevelName(v1::Level level, v1::Level fallback) {
  const bool known = level != v1::LEVEL_UNSPECIFIED && v1::Level_IsValid(level);
  return absl::AsciiStrToLower(v1::Level_Name(known ? level : fallback).substr(sizeof "LEVEL"));
}

std::string_view SuggestionOf(const v1::Exception& exception) {
  const std::string_view text = exception.suggestion();
  return text.substr(std::min(text.find_first_not_of(". "), text.size()));
}

std::string_view CrossingName(v1::Crossing::Kind kind) {
  if (kind == v1::Crossing::KIND_TASK) return "task";
  if (kind == v1::Crossing::KIND_PROCESS) return "process";
  return kind == v1::Crossing::KIND_THREAD ? "thread" : "";
}

std::string_view TaskOf(const v1::Exception& exception) {
  const auto& crossings = exception.crossings();
  const auto task = std::ranges::find(crossings, v1::Crossing::KIND_TASK, &v1::Crossing::kind);
  return task == crossings.end() ? std::string_view() : task->name();
}

std::vector<uint64_t> MembersOmitted(const v1::Tree& tree) {
  std::vector<uint64_t> omitted(tree.nodes_size());
  for (uint32_t index = 0; index < omitted.size(); ++index) {
    const v1::TreeNode& node = tree.nodes(static_cast<int>(index));
    if (!node.has_parent()) continue;
    uint64_t& rest = omitted[node.parent()];
    if (node.parent() + 1 == index) rest = tree.nodes(static_cast<int>(node.parent())).count();
    rest -= std::min(rest, node.count());
  }
  return omitted;
}

bool SourceChanged(const v1::Frame& frame) {
  return frame.source_state() == v1::SOURCE_STATE_CHANGED ||
         frame.source_state() == v1::SOURCE_STATE_MISMATCHED;
}

std::string_view WithoutTerminator(std::string_view line) {
  if (line.ends_with('\n')) line.remove_suffix(1);
  if (line.ends_with('\r')) line.remove_suffix(1);
  return line;
}

bool HasUtf16Columns(const v1::Frame& frame) {
  return frame.language() == "javascript" || frame.language() == "node";
}

bool IsRemapped(const v1::Frame& frame) { return frame.remapping().has_generated(); }

int32_t BytesOfColumn(const v1::Frame& frame, std::string_view line, int32_t column) {
  return HasUtf16Columns(frame) ? Utf8ColumnOf(line, column) : column;
}

int32_t ColumnOfBytes(const v1::Frame& frame, std::string_view line, int32_t bytes) {
  return HasUtf16Columns(frame) ? Utf16ColumnOf(line, bytes) : bytes;
}

std::string_view WindowAround(std::string_view line, int64_t at, size_t size) {
  if (line.size() <= size) return line;
  const auto continues = [&](size_t i) { return i < line.size() && (line[i] & 0xc0) == 0x80; };
  const auto mark = static_cast<size_t>(std::clamp<int64_t>(at, 0, std::ssize(line)));
  size_t begin = mark - std::min(mark, size / 3);
  while (begin < mark && continues(begin)) ++begin;
  size_t end = std::min(line.size(), begin + size);
  while (end > mark && continues(end)) --end;
  return line.substr(begin, end - begin);
}

}  // namespace treefall
