// Cuts text of any language into tokens: words, and every other byte that is not blank, singly.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/text/text_span.h"

namespace treefall::tokens {

struct Place {
  int32_t line;
  int32_t column;
  int32_t end_column;
};

struct Stream {
  std::vector<int32_t> symbols;  // Equal tokens have the same one, in both streams of a pair.
  std::vector<Place> places;

  int32_t size() const { return static_cast<int32_t>(symbols.size()); }
  bool StartsLine(int32_t at) const { return at == 0 || places[at - 1].line != places[at].line; }
};

// Symbols below this are single bytes, and the others are words.
inline constexpr int32_t kFirstWord = 128;
constexpr bool IsWord(int32_t symbol) { return symbol >= kFirstWord; }

struct Pair {
  Stream generated;
  Stream source;
  std::vector<std::string> spellings;  // By symbol.
  bool too_large = false;              // Then both streams are empty.

  int32_t symbols() const { return static_cast<int32_t>(spellings.size()); }
  // Whether it is a word, and no number.
  bool IsName(int32_t symbol) const {
    return IsWord(symbol) && (spellings[symbol][0] < '0' || spellings[symbol][0] > '9');
  }
};

// A byte-order mark takes no columns.
Pair Tokenize(std::string_view generated, std::string_view source);

// Gives a word that only the generated code has the symbol of the source's word that it decorates:
// `l_0_user`, `user_1` and `USER` all become `user`.
void JoinDecoratedWords(Pair& pair);

// Tokens from `begin` up to `end`.
struct Range {
  int32_t begin = 0;
  int32_t end = 0;

  bool empty() const { return begin >= end; }
  int32_t size() const { return end - begin; }
};

Range TokensOfLine(std::span<const Place> places, int32_t line);

// The tokens that a span touches. For a point, that is the token at it or the next on its line.
Range TokensOf(std::span<const Place> places, const TextSpan& span);

}  // namespace treefall::tokens
