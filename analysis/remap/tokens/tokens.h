// The first stage of alignment: a tokenizer for any language. A token is a word, a number, or any
// other single byte that is not blank.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/text/text_span.h"

namespace treefall::tokens {

struct TokenPosition {
  int32_t line;
  int32_t column;
  int32_t end_column;
};

struct TokenStream {
  std::vector<int32_t> symbols;  // Equal tokens have equal symbols, across both texts of a pair.
  std::vector<TokenPosition> positions;

  int32_t size() const { return static_cast<int32_t>(symbols.size()); }
  bool StartsLine(int32_t at) const {
    return at == 0 || positions[at - 1].line != positions[at].line;
  }
};

// Symbols below this are single bytes. The others are words, which include numbers.
inline constexpr int32_t kFirstWord = 128;
constexpr bool IsWord(int32_t symbol) { return symbol >= kFirstWord; }

struct TextPair {
  TokenStream generated;
  TokenStream source;
  std::vector<std::string> spellings;  // By symbol.
  bool too_large = false;              // If set, both streams are empty.

  int32_t symbols() const { return static_cast<int32_t>(spellings.size()); }
  // Whether the symbol is a word other than a number.
  bool IsName(int32_t symbol) const {
    return IsWord(symbol) && (spellings[symbol][0] < '0' || spellings[symbol][0] > '9');
  }
};

// A byte-order mark takes no columns.
TextPair Tokenize(std::string_view generated, std::string_view source);

// Gives each word that occurs only in the generated code the symbol of the source word that it
// decorates, if any. For example, `l_0_user`, `user_1` and `USER` all become `user`.
void JoinDecoratedWords(TextPair& pair);

// A half-open range of token indexes.
struct Range {
  int32_t begin = 0;
  int32_t end = 0;

  bool empty() const { return begin >= end; }
  int32_t size() const { return end - begin; }
};

Range TokensOfLine(std::span<const TokenPosition> positions, int32_t line);

// The tokens that a span overlaps. For a point: the token there, or else the next on its line.
Range TokensOf(std::span<const TokenPosition> positions, const TextSpan& span);

}  // namespace treefall::tokens
