// Turns the links of tokens into the answer for a span.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include "analysis/remap/text_span.h"
#include "analysis/remap/tokens/alignment.h"
#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

class Answers {
 public:
  Answers() = default;
  Answers(Pair pair, Links links, std::vector<float> trust);

  std::optional<Aligned> Find(const TextSpan& span) const;
  size_t bytes() const;

 private:
  class Ballot;

  // Adds the votes of a token's links, and returns the chance that it has none.
  float Vote(int32_t token, float weight, Ballot& ballot) const;
  // The share of a source token's votes that count, which is less if its code was duplicated.
  float Credit(int32_t source) const;
  bool IsCopy(int32_t token, int32_t source) const;
  void VoteByNeighbours(Range tokens, float weight, Ballot& ballot) const;
  std::optional<Aligned> FindLine(Range tokens) const;
  // The last source token of the expression that starts at `start`.
  std::optional<int32_t> EndOf(Range tokens, int32_t start) const;

  Pair pair_;
  Links links_;
  std::vector<float> trust_;
  std::vector<float> claims_;  // For each source token, the sum of its links.
};

}  // namespace treefall::tokens
