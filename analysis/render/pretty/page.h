// Collects lines of styled text for a terminal, with margins and wrapping.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/render/pretty/terminal_text.h"
#include "analysis/text/counts.h"

namespace treefall {

class Page {
 public:
  // `width` is in cells; with 0, nothing is wrapped. Lines past `max_bytes` are dropped.
  Page(int width, bool color, size_t max_bytes = SIZE_MAX)
      : width_(width), color_(color), max_bytes_(max_bytes), margins_(1) {}

  bool is_full() const { return out_.size() > max_bytes_; }

  bool color() const { return color_; }
  // The number of cells to the right of the margins. It is finite even when nothing is wrapped.
  int available_width() const;

  // Wraps `text` to the available width minus `indent` cells.
  std::vector<TextLine> Wrap(const TextLine& text, int indent) const;

  void PushMargin(const TextLine& margin);
  void PopMargin();

  // Writes one line without wrapping it.
  void Write(const TextLine& line);
  // Writes `lead` and then `text`. Wrapped lines align under `text`, unless `lead` is too wide.
  void WriteWrapped(const TextLine& lead, const TextLine& text);
  // Writes `start` and then `text`, which may have several lines; all but the first are indented.
  void WriteParagraph(const TextLine& start, Style style = Style::kPlain,
                      std::string_view text = "");
  // Writes a heading inside a horizontal rule, with a blank line before and after it.
  void WriteRule(std::string_view heading);
  // Writes a blank line, unless the previous line is blank.
  void WriteBlankLine();

  std::string Finish() && { return std::move(out_); }

 private:
  int width_;
  bool color_;
  size_t max_bytes_;
  std::vector<TextLine> margins_;  // Each entry includes the margins before it.
  std::string out_;
  bool after_blank_line_ = true;
};

}  // namespace treefall
