// Where the model looks for each generated token. Between two tokens whose places are known and
// agree, that is only the source between those places, which is what makes the model fast.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/regions.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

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
