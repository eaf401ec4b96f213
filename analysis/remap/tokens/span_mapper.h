// Turns the links of tokens into the answer for a span.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include "analysis/remap/tokens/alignment.h"
#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/tokens.h"
#include "analysis/text/text_span.h"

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
  // The share of a link's votes that count, which is less if other code claims that source too.
  float Credit(int32_t token, int32_t source) const;
  bool IsCopy(int32_t token, int32_t source) const;
  // For a span with nothing of the author's, in this order. They return the weight left unused.
  float VoteByTemporary(Range tokens, float weight, Ballot& ballot) const;
  float VoteByNeighbours(int32_t first, float weight, Ballot& ballot) const;
  void VoteByLineBefore(int32_t first, float weight, Ballot& ballot) const;
  std::optional<Aligned> FindLine(Range tokens) const;

  Pair pair_;
  Links links_;
  std::vector<float> trust_;
  std::vector<float> standing_;  // For each generated token, what its claims weigh.
  std::vector<float> claims_;    // For each source token, their sum.
  // By symbol: where a name that the translator made up for a few uses is first used. Else -1.
  std::vector<int32_t> temporaries_;
};

}  // namespace treefall::tokens
