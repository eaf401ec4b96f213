// Which source tokens a translator keeps. Comments, types and a template's delimiters are dropped,
// so the model skips them cheaply, and seldom takes one for the origin of a generated token.
#pragma once

#include <span>
#include <vector>

#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// For each source token, the chance that it is kept. It is learned from the `claims` of the other
// tokens that look the same, have the same neighbours, or lie on lines that start the same way.
std::vector<float> Survival(const Pair& pair, std::span<const float> claims);

}  // namespace treefall::tokens
