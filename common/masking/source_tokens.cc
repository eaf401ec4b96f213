#include "common/masking/source_tokens.h"

#include <algorithm>
#include <string>

namespace treefall {
namespace {

bool IsIdentifierByte(char c) { return IsWordByte(c) || (c & 0x80) != 0; }

// Returns the offset after the literal whose quote is at `quote`.
size_t ReadLiteral(std::string_view text, size_t quote, bool formatted,
                   std::vector<SourceToken>& tokens) {
  const bool triple = text.substr(quote, 3) == std::string(3, text[quote]);
  const std::string_view closing = text.substr(quote, triple ? 3 : 1);
  const size_t start = quote + closing.size();
  size_t at = start;
  while (at < text.size() && !text.substr(at).starts_with(closing) &&
         (triple || text[at] != '\n')) {
    at += text[at] == '\\' ? 2 : 1;
  }
  at = std::min(at, text.size());
  tokens.push_back({SourceToken::Kind::kLiteral, {start, at}, formatted});
  return text.substr(at).starts_with(closing) ? at + closing.size() : at;
}

}  // namespace

std::vector<SourceToken> TokenizeSource(std::string_view text) {
  std::vector<SourceToken> tokens;
  int depth = 0;
  for (size_t at = 0; at < text.size();) {
    const char c = text[at];
    size_t end = at + 1;
    if (c == '#') {
      end = std::min(text.find('\n', at), text.size());
      tokens.push_back({SourceToken::Kind::kComment, {at, end}});
    } else if (c == '"' || c == '\'') {
      end = ReadLiteral(text, at, false, tokens);
    } else if (IsIdentifierByte(c)) {
      while (end < text.size() && IsIdentifierByte(text[end])) ++end;
      const std::string_view word = text.substr(at, end - at);
      if (end < text.size() && (text[end] == '"' || text[end] == '\'') && word.size() <= 2 &&
          word.find_first_not_of("bfrtuBFRTU") == word.npos) {
        end = ReadLiteral(text, end, word.find_first_of("ftFT") != word.npos, tokens);
      } else {
        tokens.push_back({SourceToken::Kind::kName, {at, end}});
      }
    } else if (c == '\\') {
      ++end;
    } else if (c > ' ' || (c == '\n' && depth == 0)) {
      if (c == '(' || c == '[' || c == '{') ++depth;
      if (c == ')' || c == ']' || c == '}') depth = std::max(depth - 1, 0);
      if (c != ')' && c != ']' && c != '}' && text.substr(end).starts_with('=')) ++end;
      tokens.push_back({SourceToken::Kind::kSign, {at, end}});
    }
    at = end;
  }
  return tokens;
}

}  // namespace treefall
