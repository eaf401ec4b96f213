// The last stage of alignment: turns the links of single tokens into a source span. Each generated
// token votes for source lines, and the winning line's votes are the confidence.
#pragma once

#include <cstddef>
#include <optional>
#include <vector>

#include "analysis/remap/tokens/alignment.h"
#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/tokens.h"
#include "analysis/text/text_span.h"

namespace treefall::tokens {

class SpanMapper {
 public:
  SpanMapper() = default;
  SpanMapper(TextPair pair, Links links, std::vector<float> reliability);

  std::optional<AlignedSpan> Find(const TextSpan& span) const;
  size_t bytes() const;

 private:
  class LineVotes;

  // Adds the votes of a token's links. Returns the probability that the token was inserted.
  float Vote(int32_t token, float weight, LineVotes& line_votes) const;
  // The factor for a link's votes. It is below 1 if other tokens link to `source` too.
  float CoverageDiscount(int32_t token, int32_t source) const;
  bool IsCopy(int32_t token, int32_t source) const;
  // Fallbacks for a span of inserted tokens, tried in this order. A result is the unused weight.
  float VoteByTemporary(Range tokens, float weight, LineVotes& line_votes) const;
  float VoteByNeighbours(int32_t first, float weight, LineVotes& line_votes) const;
  void VoteByPreviousLine(int32_t first, float weight, LineVotes& line_votes) const;
  std::optional<AlignedSpan> FindLine(Range tokens) const;

  TextPair pair_;
  Links links_;
  std::vector<float> reliability_;
  std::vector<float> match_weights_;  // For each generated token, the weight of its links.
  std::vector<float> coverage_;       // For each source token, the weighted sum of links to it.
  // By symbol: the first use of a temporary, which is a rare name that the source lacks. Else -1.
  std::vector<int32_t> temporaries_;
};

}  // namespace treefall::tokens
