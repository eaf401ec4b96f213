// Maps generated code to its source without a source map, by aligning the tokens of the two texts.
// Columns are UTF-8 bytes, and a line ends after "\n", "\r\n" or a lone "\r".
//
// docs/internals/remap-tokens.md describes the method. Its stages are:
//   tokens, ngrams      split both texts into tokens, and index their n-grams
//   search_band         finds anchors, and limits the source that is searched for each token
//   model, transitions  a hidden Markov model (HMM) of the translator
//   forward_backward    computes the posterior links, from which the model is re-estimated
//   reliability         estimates whether the two texts are related at all
//   span_mapper         turns the links into the answer for one span
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "analysis/text/text_span.h"

namespace treefall {

// A text with more tokens than this is not aligned, which bounds time and memory.
inline constexpr size_t kMaxAlignedTokens = 2'000'000;

struct AlignedSpan {
  // Has a column and an end only if they are known.
  TextSpan span;
  // The source's word at the start of the span, if the generated code has a word there.
  std::optional<std::string> name;
  // The probability that the line is right.
  double confidence = 0;
};

// The texts may hold any bytes, and need not outlive the alignment. Any thread may read it.
class Alignment {
 public:
  Alignment(std::string_view generated, std::string_view source);
  Alignment(Alignment&&) noexcept;
  Alignment& operator=(Alignment&&) noexcept;
  ~Alignment();

  // Returns nullopt if no source line is likely.
  std::optional<AlignedSpan> Find(const TextSpan& generated) const;
  // Whether a text has over kMaxAlignedTokens. If so, Find() finds nothing.
  bool too_large() const;
  // Memory use.
  size_t bytes() const;

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace treefall
