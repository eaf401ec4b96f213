// Recovers the columns of a failing instruction when the interpreter records none, by matching the
// names in a line's instructions with the line's tokens.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>

#include "analysis/text/text_span.h"
#include "treefall/v1/code.pb.h"

namespace treefall {

// The span, in UTF-8 columns, of the token that the instruction at `offset` on `line` was compiled
// from. `text` is the source of `code`. Nullopt if Code.instructions is ambiguous or invalid.
std::optional<TextSpan> TokenOfInstruction(const v1::Code& code, int32_t offset, int32_t line,
                                           std::string_view text);

}  // namespace treefall
