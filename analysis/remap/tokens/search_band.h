// Limits the source tokens that the HMM considers for each generated token, as banded sequence
// alignment does. Between two consistent anchors only the source between them is searched, which is
// what makes alignment fast. Elsewhere, shared n-grams vote for the blocks of source to search.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// Tokens are grouped into blocks of this size for voting.
inline constexpr int32_t kBlockTokens = 32;
inline constexpr int32_t kNoSource = -1;

// A generated token and its likely source token.
struct Anchor {
  int32_t token;
  int32_t source;
};

// What the n-grams that the texts share say about the alignment, before the HMM runs.
struct SeedMatches {
  // The starts of the n-grams that occur once in each text, in generated order.
  std::vector<Anchor> anchors;
  // For each generated token: its source token if it is inside a long exact match, else kNoSource.
  std::vector<int32_t> fixed;
  // For each block: the source intervals that it may come from, disjoint and sorted.
  std::vector<std::vector<Range>> intervals;
  // For each block: whether so many source blocks match equally well that `intervals` omits some.
  std::vector<bool> repetitive;
};

SeedMatches FindSeedMatches(const TextPair& pair, const ShortNgrams& ngrams);

class SearchBand {
 public:
  // The band for the first pass, from the anchors of `seeds`.
  SearchBand(const TextPair& pair, const SeedMatches& seeds);
  // The band for a later pass, from the confident links of the previous one.
  SearchBand(const TextPair& pair, const SeedMatches& seeds, const Links& links);

  // The source intervals to search for `token`, disjoint and sorted.
  std::span<const Range> Of(int32_t token) const {
    const Range band = bands_[token];
    return {intervals_.data() + band.begin, intervals_.data() + band.end};
  }

 private:
  // `searched` says for each block whether to search its voted intervals where anchors conflict.
  void Build(const TextPair& pair, const SeedMatches& seeds, const std::vector<Anchor>& anchors,
             const std::vector<bool>& searched);
  // Gives the remaining tokens before `end` the union of `intervals`, and clears that vector.
  void Add(int32_t end, std::vector<Range>& intervals);

  std::vector<Range> bands_;  // For each generated token, a range of `intervals_`.
  std::vector<Range> intervals_;
};

}  // namespace treefall::tokens
