#include "analysis/render/pretty/highlight.h"

#include <algorithm>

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

}  // namespace

std::vector<Style> HighlightPython(const SourceLines& lines) {
  if (lines.size() == 0) return {};
  const std::string_view source(lines.Line(1).begin(), lines.Line(lines.size()).end());
  std::vector<Style> styles(source.size(), Style::kPlain);
  PythonTokenizer tokenizer(source);
  while (const std::optional<PythonToken> token = tokenizer.Next()) {
    std::fill_n(styles.begin() + token->offset, token->text.size(), StyleOf(*token));
  }
  return styles;
}

}  // namespace treefall
