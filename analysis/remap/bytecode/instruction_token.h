// Columns for an interpreter that keeps none.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "analysis/text/text_span.h"
#include "treefall/v1/code.pb.h"

namespace treefall {

// The token of `text`, which `code` was compiled from, that the instruction at `offset` on `line`
// stands for, in UTF-8 columns. Nothing where Code.instructions do not tell, or are not valid.
std::optional<TextSpan> TokenOfInstruction(const v1::Code& code, int32_t offset, int32_t line,
                                           std::string_view text);

}  // namespace treefall
