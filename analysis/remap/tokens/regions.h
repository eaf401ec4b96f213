// Narrows down where in the source each generated token may be, before the model is run.
#pragma once

#include <cstdint>
#include <vector>

#include "analysis/remap/tokens/grams.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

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

}  // namespace treefall::tokens
