#pragma once

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/model.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// Sums over every way that `model` could have made the generated tokens (the forward-backward
// algorithm), for the chance of each link. Time is linear in the tokens, and working memory fixed.
Links InferLinks(const Pair& pair, const Model& model);

}  // namespace treefall::tokens
