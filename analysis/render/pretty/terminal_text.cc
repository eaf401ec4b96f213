#include "analysis/render/pretty/terminal_text.h"

#include <fmt/core.h>
#include <utf8proc.h>

#include <utility>

#include "common/text/controls.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

std::string EscapeOf(int32_t code) {
  if (code == '\t') return "\\t";
  if (code == '\n') return "\\n";
  if (code == '\r') return "\\r";
  return code <= 0xff ? fmt::format("\\x{:02x}", code) : fmt::format("\\u{:04x}", code);
}

// Terminals follow wcwidth(3), and utf8proc differs from it for Indic and decomposed Korean text.
int WidthOf(int32_t code) {
  if (utf8proc_category(code) == UTF8PROC_CATEGORY_MC) return 1;
  if ((code >= 0x1160 && code <= 0x11ff) || (code >= 0xd7b0 && code <= 0xd7ff)) return 0;
  return utf8proc_charwidth(code);
}

Glyph Escaped(size_t bytes, std::string escape) {
  return {bytes, static_cast<int>(escape.size()), std::move(escape)};
}

// Only the terminal's own palette is used, so that its theme decides what is readable.
std::string_view CodeOf(Style style) {
  switch (style) {
    case Style::kPlain:
      return "";
    case Style::kStrong:
      return "\x1b[1m";
    case Style::kFaint:
      return "\x1b[2m";
    case Style::kError:
      return "\x1b[1;31m";
    case Style::kWarning:
      return "\x1b[33m";
    case Style::kAccent:
      return "\x1b[36m";
    case Style::kKeyword:
      return "\x1b[35m";
    case Style::kString:
      return "\x1b[32m";
    case Style::kNumber:
      return "\x1b[34m";
  }
  return "";
}

}  // namespace

Glyph FirstGlyph(std::string_view text) {
  if (text[0] >= 0x20 && text[0] < 0x7f) return {1, 1};
  const auto [code, bytes] = DecodeChar(text);
  if (IsStrayByte(code) || IsSurrogate(code)) {
    return Escaped(bytes, ToValidUtf8(text.substr(0, bytes)));
  }
  return IsControl(code) ? Escaped(bytes, EscapeOf(code)) : Glyph{bytes, WidthOf(code)};
}

std::string EscapeControls(std::string_view text, std::string_view keep) {
  std::string safe;
  while (!text.empty()) {
    const Glyph glyph = FirstGlyph(text);
    const bool is_kept = glyph.escape.empty() || keep.find(text[0]) != std::string_view::npos;
    safe += is_kept ? text.substr(0, glyph.bytes) : glyph.escape;
    text.remove_prefix(glyph.bytes);
  }
  return safe;
}

void TextLine::Append(Style style, std::string_view safe_text, int width) {
  if (spans_.empty() || spans_.back().style != style) spans_.push_back({style});
  spans_.back().text += safe_text;
  width_ += width;
}

TextLine& TextLine::Add(Style style, std::string_view text) {
  while (!text.empty()) {
    const Glyph glyph = FirstGlyph(text);
    Append(style, glyph.escape.empty() ? text.substr(0, glyph.bytes) : glyph.escape, glyph.width);
    text.remove_prefix(glyph.bytes);
  }
  return *this;
}

TextLine& TextLine::Add(const TextLine& other) {
  for (const Span& span : other.spans_) Append(span.style, span.text, 0);
  width_ += other.width_;
  return *this;
}

TextLine& TextLine::PadTo(int width) {
  if (width > width_) Append(Style::kPlain, std::string(width - width_, ' '), width - width_);
  return *this;
}

TextLine TextLine::In(Style style) const {
  TextLine restyled;
  for (const Span& span : spans_) restyled.Append(style, span.text, 0);
  restyled.width_ = width_;
  return restyled;
}

TextLine TextLine::Shortened(int width) const {
  if (width_ <= width) return *this;
  TextLine start;
  for (const Span& span : spans_) {
    for (std::string_view rest = span.text; !rest.empty();) {
      const Glyph glyph = FirstGlyph(rest);
      if (start.width_ + glyph.width >= width) return start.Add(Style::kFaint, "…");
      start.Append(span.style, rest.substr(0, glyph.bytes), glyph.width);
      rest.remove_prefix(glyph.bytes);
    }
  }
  return start;
}

std::vector<TextLine> TextLine::Wrapped(int width) const {
  if (width_ <= width) return {*this};
  std::vector<TextLine> lines(1);
  TextLine word;
  for (const Span& span : spans_) {
    for (std::string_view rest = span.text; !rest.empty();) {
      const Glyph glyph = FirstGlyph(rest);
      const bool space = rest[0] == ' ';
      // A space may exceed the width, because Print drops trailing spaces.
      if (!space && lines.back().width_ + word.width_ + glyph.width > width) {
        // A long word is split: moving it down whole would leave most of a line empty.
        if (word.width_ + glyph.width > width / 2) lines.back().Add(std::exchange(word, {}));
        if (!lines.back().empty()) lines.emplace_back();
      }
      word.Append(span.style, rest.substr(0, glyph.bytes), glyph.width);
      if (space) lines.back().Add(std::exchange(word, {}));
      rest.remove_prefix(glyph.bytes);
    }
  }
  lines.back().Add(word);
  return lines;
}

void TextLine::Print(bool color, std::string& out) const {
  size_t end = spans_.size();
  while (end > 0 && spans_[end - 1].text.find_first_not_of(' ') == std::string::npos) --end;
  for (size_t i = 0; i < end; ++i) {
    std::string_view text = spans_[i].text;
    if (i + 1 == end) text = text.substr(0, text.find_last_not_of(' ') + 1);
    const std::string_view code = color ? CodeOf(spans_[i].style) : "";
    out.append(code).append(text).append(code.empty() ? "" : "\x1b[0m");
  }
  out += '\n';
}

}  // namespace treefall
