// Whether an alignment is to be believed. The model finds its best reading of any two texts, so its
// own chances say nothing about whether one was made from the other.
#pragma once

#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/search_band.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// For each generated token, from 0 to 1: the factor for the confidence of an answer there.
std::vector<float> Trust(const Pair& pair, const ShortGrams& grams, const Regions& regions,
                         const Links& links);

}  // namespace treefall::tokens
