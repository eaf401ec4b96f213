#include "analysis/text/source_lines.h"

#include <algorithm>

namespace treefall {

SourceLines::SourceLines(const v1::Source& source) {
  const std::string_view text = source.text();
  size_t start = 0;
  const auto end_line_at = [&](size_t end) {
    end = std::clamp(end, start, text.size());
    lines_.push_back(text.substr(start, end - start));
    start = end;
  };
  for (const uint32_t end : source.line_ends()) end_line_at(end);
  while (source.line_ends().empty() && start < text.size()) {
    end_line_at(std::min(text.find('\n', start), text.size()) + 1);
  }
}

std::string_view SourceLines::Line(int64_t number) const {
  return number >= 1 && number <= size() ? lines_[number - 1] : std::string_view();
}

const SourceLines* ReportSources::For(const v1::Frame& frame) {
  if (frame.source().empty()) return nullptr;
  if (const auto known = split_.find(frame.source()); known != split_.end()) return &known->second;
  for (const v1::Source& source : report_.sources()) {
    if (source.hash() == frame.source()) {
      return &split_.try_emplace(source.hash(), source).first->second;
    }
  }
  return nullptr;
}

}  // namespace treefall
