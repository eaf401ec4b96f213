#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/render/pretty/terminal_text.h"

namespace treefall {

// Lines for a terminal, each behind the margins that are open.
class Page {
 public:
  // `width` is in cells; with 0, nothing is wrapped.
  Page(int width, bool color) : width_(width), color_(color), margins_(1) {}

  bool color() const { return color_; }
  // The cells that are left beside the margins. Bounded even on a page of no width.
  int room() const;

  // The lines that `text` takes after `indent` cells.
  std::vector<TextLine> Wrap(const TextLine& text, int indent) const;

  void PushMargin(const TextLine& margin);
  void PopMargin();

  // Writes one line, however long.
  void Write(const TextLine& line);
  // Writes `lead` and `text`, wrapping the text in a column of its own where there is room.
  void WriteWrapped(const TextLine& lead, const TextLine& text);
  // Writes `start` and then `text`, which may have several lines; all but the first are indented.
  void WriteParagraph(const TextLine& start, Style style = Style::kPlain,
                      std::string_view text = "");
  // Writes a heading in a line across the page, set apart by empty lines.
  void WriteRule(std::string_view heading);
  // Leaves one empty line, unless there is one.
  void Skip();

  std::string Finish() && { return std::move(out_); }

 private:
  int width_;
  bool color_;
  std::vector<TextLine> margins_;  // Each holds those before it.
  std::string out_;
  bool after_gap_ = true;
};

// A number with its thousands set apart: "12,345".
std::string GroupDigits(uint64_t number);

// "1 frame", "2,000 frames".
std::string CountOf(uint64_t number, std::string_view noun);

}  // namespace treefall
