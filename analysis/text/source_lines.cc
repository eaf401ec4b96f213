#include "analysis/text/source_lines.h"

#include <algorithm>

namespace treefall {

SourceLines::SourceLines(const v1::Source& source) : text_(source.text()) {
  const auto& given = source.line_ends();
  std::vector<uint32_t> ends;
  ends.reserve(given.empty() ? std::ranges::count(text_, '\n') + 1 : given.size());
  size_t start = 0;
  const auto end_line_at = [&](size_t end) {
    start = std::clamp(end, start, text_.size());
    ends.push_back(start);
  };
  for (const uint32_t end : given) end_line_at(end);
  while (given.empty() && start < text_.size()) {
    end_line_at(std::min(text_.find('\n', start), text_.size()) + 1);
  }
  text_ = text_.substr(0, start);
  ends_ = std::make_shared<const std::vector<uint32_t>>(std::move(ends));
}

SourceLines SourceLines::WithOffset(uint32_t offset) const {
  SourceLines numbered = *this;
  numbered.offset_ = offset;
  return numbered;
}

std::string_view SourceLines::Line(int64_t number) const {
  if (number < first_line() || number > last_line()) return {};
  const size_t index = number - first_line();
  const size_t start = index == 0 ? 0 : (*ends_)[index - 1];
  return text_.substr(start, (*ends_)[index] - start);
}

int32_t LineInSource(const v1::Frame& frame) {
  return static_cast<int32_t>(
      std::max<int64_t>(int64_t{frame.line()} - frame.source_line_offset(), 0));
}

std::string WithPlainLineEnds(const SourceLines& lines) {
  std::string text;
  for (int64_t number = lines.first_line(); number <= lines.last_line(); ++number) {
    std::string_view line = lines.Line(number);
    if (line.ends_with('\n')) line.remove_suffix(1);
    if (line.ends_with('\r')) line.remove_suffix(1);
    for (const char c : line) text.push_back(c == '\n' || c == '\r' ? ' ' : c);
    text.push_back('\n');
  }
  return text;
}

ReportSources::ReportSources(const v1::Report& report) {
  for (const v1::Source& source : report.sources()) by_hash_.try_emplace(source.hash(), &source);
}

const SourceLines* ReportSources::For(const v1::Frame& frame) {
  const auto source = by_hash_.find(frame.source());
  if (frame.source().empty() || source == by_hash_.end()) return nullptr;
  const SourceLines& lines = split_.try_emplace(source->first, *source->second).first->second;
  const uint32_t offset = frame.source_line_offset();
  if (offset == 0) return &lines;
  return &numbered_.try_emplace({source->first, offset}, lines.WithOffset(offset)).first->second;
}

}  // namespace treefall
