#pragma once

#include <algorithm>
#include <ostream>
#include <stdexcept>
#include <string>
#include <string_view>

#include "analysis/text/text_span.h"

namespace treefall {

inline void PrintTo(const TextSpan& span, std::ostream* out) {
  *out << span.line << ":" << span.column.value_or(-1) << "-" << span.end_line.value_or(-1) << ":"
       << span.end_column.value_or(-1);
}

// The span of the last `part` in `text`.
inline TextSpan SpanOf(std::string_view text, std::string_view part) {
  const size_t begin = text.rfind(part);
  if (begin == text.npos) throw std::invalid_argument("no " + std::string(part));
  const auto line = [&](size_t at) {
    return static_cast<int32_t>(1 + std::ranges::count(text.substr(0, at), '\n'));
  };
  const auto column = [&](size_t at) {
    return static_cast<int32_t>(at - (text.substr(0, at).rfind('\n') + 1));
  };
  return {line(begin), column(begin), line(begin + part.size()), column(begin + part.size())};
}

}  // namespace treefall
