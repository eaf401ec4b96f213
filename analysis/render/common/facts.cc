#include "analysis/render/common/facts.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/time/time.h"

namespace treefall {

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

bool SourceChanged(const v1::Frame& frame) {
  return frame.source_state() == v1::SOURCE_STATE_CHANGED ||
         frame.source_state() == v1::SOURCE_STATE_MISMATCHED;
}

std::string_view WithoutTerminator(std::string_view line) {
  if (line.ends_with('\n')) line.remove_suffix(1);
  if (line.ends_with('\r')) line.remove_suffix(1);
  return line;
}

}  // namespace treefall
