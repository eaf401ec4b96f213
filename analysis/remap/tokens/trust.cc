#include "analysis/remap/tokens/trust.h"

#include <algorithm>

namespace treefall::tokens {

std::vector<float> Trust(const Pair& pair, const ShortGrams& grams, const Regions& regions,
                         const Links& links) {
  std::vector<bool> copied(pair.symbols());
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const Link link = links.Best(token);
    const int32_t symbol = pair.generated.symbols[token];
    if (link.chance > 0.5F && pair.source.symbols[link.source] == symbol) copied[symbol] = true;
  }
  float shared = 0;
  float in_source = 0;
  float in_generated = 0;
  for (int32_t symbol = kFirstWord; symbol < pair.symbols(); ++symbol) {
    shared += copied[symbol];
    in_source += grams.one.in_source[symbol] > 0;
    in_generated += grams.one.in_generated[symbol] > 0;
  }
  const float kinship = shared / std::max(std::min(in_source, in_generated), 1.0F);
  std::vector<float> trust(pair.generated.size(), std::clamp((kinship - 0.15F) / 0.2F, 0.0F, 1.0F));
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    if (regions.repetitive[token / kBlock]) trust[token] *= 0.3F;
  }
  return trust;
}

}  // namespace treefall::tokens
