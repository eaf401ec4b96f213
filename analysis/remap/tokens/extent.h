// Finds the whole of the source's expression, once it is known about where it starts.
#pragma once

#include <cstdint>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// The source tokens for the generated `span`, of which `first` came from the source token `start`.
// The range starts on the line of `start`, and is empty if its end is unknown.
Range ExtentOf(const Pair& pair, const Links& links, Range span, int32_t first, int32_t start);

}  // namespace treefall::tokens
