#include "analysis/render/pretty/highlight.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "analysis/render/common/frame_text.h"
#include "analysis/syntax/python_tokens.h"

namespace treefall {
namespace {

Style StyleOf(const PythonToken& token) {
  switch (token.kind) {
    case PythonToken::Kind::kName:
      return IsPythonKeyword(token.text) ? Style::kKeyword : Style::kPlain;
    case PythonToken::Kind::kNumber:
      return Style::kNumber;
    case PythonToken::Kind::kString:
      return Style::kString;
    case PythonToken::Kind::kComment:
      return Style::kFaint;
    default:
      return Style::kPlain;
  }
}

void HighlightPython(std::string_view source, std::vector<Style>& styles) {
  PythonTokenizer tokenizer(source);
  while (const std::optional<PythonToken> token = tokenizer.Next()) {
    std::fill_n(styles.begin() + token->offset, token->text.size(), StyleOf(*token));
  }
}

bool IsWordByte(char c) { return absl::ascii_isalnum(c) || c == '_' || c == '$' || c < 0; }

// The size and the style of what `text` starts with.
std::pair<size_t, Style> TokenLikeC(std::string_view text) {
  constexpr std::string_view kKeywords =
      " async auto await bool break case catch char class const constexpr continue default delete "
      "do"
      " double else enum export extern false float fn for function if import inline int interface "
      "let"
      " long namespace new null nullptr private public return static struct switch template this"
      " throw true try typename unsigned using var void volatile while yield ";
  if (text.starts_with("//")) return {text.find('\n'), Style::kFaint};
  if (text.starts_with("/*")) return {std::min(text.find("*/", 2), text.size()) + 2, Style::kFaint};
  size_t end = 1;
  if (text[0] == '"' || text[0] == '\'' || text[0] == '`') {
    while (end < text.size() && text[end] != text[0] && text[end] != '\n') {
      end += text[end] == '\\' ? 2 : 1;
    }
    return {end + 1, Style::kString};
  }
  if (!IsWordByte(text[0])) return {1, Style::kPlain};
  const bool is_number = absl::ascii_isdigit(text[0]);
  while (end < text.size() && (IsWordByte(text[end]) || (is_number && text[end] == '\''))) ++end;
  if (is_number) return {end, Style::kNumber};
  const bool is_keyword = kKeywords.find(" " + std::string(text.substr(0, end)) + " ") != text.npos;
  return {end, is_keyword ? Style::kKeyword : Style::kPlain};
}

void HighlightLikeC(std::string_view source, std::vector<Style>& styles) {
  for (size_t at = 0; at < source.size();) {
    const auto [size, style] = TokenLikeC(source.substr(at));
    const size_t end = at + std::min(size, source.size() - at);
    while (at < end) styles[at++] = style;
  }
}

}  // namespace

std::vector<Style> Highlight(const v1::Frame& frame, const SourceLines& lines) {
  // What runs as Python may have been written as a template, or in another language.
  const bool runs_as_python = frame.language() == "python";
  const bool is_python = runs_as_python && (!IsRemapped(frame) || frame.file().ends_with(".py"));
  if (lines.size() == 0 || runs_as_python != is_python) return {};
  const std::string_view source(lines.Line(1).begin(), lines.Line(lines.size()).end());
  std::vector<Style> styles(source.size(), Style::kPlain);
  (is_python ? HighlightPython : HighlightLikeC)(source, styles);
  return styles;
}

}  // namespace treefall
