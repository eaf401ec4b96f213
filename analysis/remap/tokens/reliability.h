// Estimates whether the generated text really came from the source. The HMM finds a best alignment
// for any two texts, so its posteriors cannot detect a wrong source file.
#pragma once

#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/search_band.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// For each generated token, a factor from 0 to 1 for the confidence of an answer at that token.
std::vector<float> Reliability(const TextPair& pair, const ShortNgrams& ngrams,
                               const SeedMatches& seeds, const Links& links);

}  // namespace treefall::tokens
