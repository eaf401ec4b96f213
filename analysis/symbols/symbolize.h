#pragma once

#include <vector>

#include "absl/functional/function_ref.h"
#include "analysis/symbols/symbols.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// The frames that one frame of machine code stands for: itself with its function, file and line,
// and then those inlined there. `symbols` may be null.
std::vector<v1::Frame> NameNativeFrame(const v1::Frame& frame, const Symbols* symbols);

// Does that to each frame of machine code for which `symbols_of` knows more than the frame says.
void Symbolize(v1::Stack& stack, absl::FunctionRef<const Symbols*(const v1::Native&)> symbols_of);

}  // namespace treefall
