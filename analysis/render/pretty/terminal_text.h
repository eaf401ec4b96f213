// Styled text that is safe to print on a terminal, with its width measured in cells.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace treefall {

// The role of a piece of text, which decides its colour.
enum class Style : uint8_t {
  kPlain,
  kStrong,
  kFaint,
  kError,
  kWarning,
  kAccent,
  kKeyword,
  kString,
  kNumber,
};

// The first character of some text, as a terminal shows it.
struct Glyph {
  // The size of the character in the text.
  size_t bytes;
  // The number of cells that it takes: 0 for a combining mark, 2 for CJK and emoji.
  int width;
  // What to write in its place, such as `\x1b`. Empty if the character itself is safe.
  std::string escape;
};

// Reads one character, or one invalid byte. `text` must not be empty.
Glyph FirstGlyph(std::string_view text);

// Escapes invalid bytes and the characters that IsControl matches. The ASCII controls in `keep` are
// left as they are.
std::string EscapeControls(std::string_view text, std::string_view keep = "");

// One line of styled text. Text is escaped as it is added, so a line is always safe to print.
class TextLine {
 public:
  TextLine() = default;
  TextLine(Style style, std::string_view text) { Add(style, text); }

  TextLine& Add(Style style, std::string_view text);
  TextLine& Add(const TextLine& other);
  // Adds spaces until the line is `width` cells wide.
  TextLine& PadTo(int width);

  int width() const { return width_; }
  bool empty() const { return spans_.empty(); }

  // The same text, all in one style.
  TextLine In(Style style) const;
  // At most `width` cells of this line, ending in an ellipsis if there was more.
  TextLine Shortened(int width) const;
  // One or more lines of at most `width` cells, broken after a space where there is one.
  std::vector<TextLine> Wrapped(int width) const;

  // Appends the line to `out`, without trailing spaces, and a newline.
  void Print(bool color, std::string& out) const;

 private:
  struct Span {
    Style style;
    std::string text;
  };

  void Append(Style style, std::string_view safe_text, int width);

  std::vector<Span> spans_;
  int width_ = 0;
};

}  // namespace treefall
