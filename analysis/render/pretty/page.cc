#include "analysis/render/pretty/page.h"

#include <fmt/core.h>

#include <algorithm>

namespace treefall {
namespace {

constexpr int kDefaultWidth = 200;
constexpr int kMinAvailableWidth = 20;
constexpr int kParagraphIndent = 2;
constexpr int kRuleWidth = 80;

}  // namespace

int Page::available_width() const {
  return std::max(kMinAvailableWidth,
                  (width_ == 0 ? kDefaultWidth : width_) - margins_.back().width());
}

void Page::PushMargin(const TextLine& margin) {
  margins_.push_back(TextLine(margins_.back()).Add(margin));
}

void Page::PopMargin() { margins_.pop_back(); }

void Page::Write(const TextLine& line) {
  if (is_full()) return;
  TextLine(margins_.back()).Add(line).Print(color_, out_);
  after_blank_line_ = line.empty();
}

std::vector<TextLine> Page::Wrap(const TextLine& text, int indent) const {
  if (width_ == 0) return {text};
  return text.Wrapped(available_width() - indent);
}

void Page::WriteWrapped(const TextLine& lead, const TextLine& text) {
  if (lead.width() > available_width() / 2) return WriteParagraph(TextLine(lead).Add(text));
  TextLine start = lead;
  for (const TextLine& line : Wrap(text, lead.width())) {
    Write(start.Add(line));
    start = TextLine().PadTo(lead.width());
  }
}

void Page::WriteParagraph(const TextLine& start, Style style, std::string_view text) {
  int indent = 0;
  TextLine line = start;
  do {
    const size_t end = std::min(text.find('\n'), text.size());
    const bool crlf = end < text.size() && end > 0 && text[end - 1] == '\r';
    line.Add(style, text.substr(0, crlf ? end - 1 : end));
    for (const TextLine& part : Wrap(line, kParagraphIndent)) {
      Write(TextLine().PadTo(indent).Add(part));
      indent = kParagraphIndent;
    }
    line = {};
    text.remove_prefix(std::min(end + 1, text.size()));
  } while (!text.empty());
}

void Page::WriteRule(std::string_view heading) {
  TextLine rule(Style::kFaint, "──");
  rule.Add(Style::kStrong, fmt::format(" {} ", heading));
  while (rule.width() < std::min(kRuleWidth, available_width())) rule.Add(Style::kFaint, "─");
  WriteBlankLine();
  Write(rule.Shortened(available_width()));
  WriteBlankLine();
}

void Page::WriteBlankLine() {
  if (!after_blank_line_) Write({});
}

}  // namespace treefall
