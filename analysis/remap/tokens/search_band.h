// Where the model looks for each generated token. Between two tokens whose places are known and
// agree, that is only the source between those places, which is what makes the model fast.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// Narrows down where in the source each generated token may be, before the model is run.
// Generated tokens are taken in blocks of this many.
inline constexpr int32_t kBlock = 32;
inline constexpr int32_t kNowhere = -1;

// A generated token and its likely source token.
struct Anchor {
  int32_t token;
  int32_t source;
};

struct Regions {
  // The starts of the runs that occur once in each text, in the generated order.
  std::vector<Anchor> anchors;
  // For each generated token: its source token if it is inside a long exact run, else kNowhere.
  std::vector<int32_t> fixed;
  // For each block: the stretches of the source that it may come from, apart and in order.
  std::vector<std::vector<Range>> stretches;
  // For each block: whether so many places are equally good that the stretches leave some out.
  std::vector<bool> repetitive;
};

Regions FindRegions(const Pair& pair, const ShortGrams& grams);

class Zones {
 public:
  // From the anchors of `regions`, before anything is aligned.
  Zones(const Pair& pair, const Regions& regions);
  // From the sure links of an earlier alignment.
  Zones(const Pair& pair, const Regions& regions, const Links& links);

  // Stretches of the source, apart and in order.
  std::span<const Range> Of(int32_t token) const {
    const Range zone = zones_[token];
    return {stretches_.data() + zone.begin, stretches_.data() + zone.end};
  }

 private:
  // `searched` says for each block whether its elected stretches count where anchors disagree.
  void Lay(const Pair& pair, const Regions& regions, const std::vector<Anchor>& anchors,
           const std::vector<bool>& searched);
  // The tokens up to `end` get the union of `stretches`.
  void Add(int32_t end, std::vector<Range>& stretches);

  std::vector<Range> zones_;  // For each generated token, a range of `stretches_`.
  std::vector<Range> stretches_;
};

}  // namespace treefall::tokens
