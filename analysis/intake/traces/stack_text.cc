#include "analysis/intake/traces/stack_text.h"

#include <algorithm>

#include "analysis/intake/traces/java.h"

namespace treefall::intake {

std::optional<v1::Report> ParseStackText(const StackText& text) {
  constexpr StackTextParser kParsers[] = {ParseJavaTrace};
  for (const StackTextParser parse : kParsers) {
    if (std::optional<v1::Report> report = parse(text)) return report;
  }
  return std::nullopt;
}

std::vector<std::string_view> SplitLines(std::string_view text) {
  constexpr size_t kMaxLines = 100'000;
  std::vector<std::string_view> lines;
  for (size_t at = 0; at <= text.size() && lines.size() < kMaxLines;) {
    const size_t end = std::min(text.find('\n', at), text.size());
    const std::string_view line = text.substr(at, end - at);
    lines.push_back(line.substr(0, line.find_last_not_of('\r') + 1));
    at = end + 1;
  }
  return lines;
}

}  // namespace treefall::intake
