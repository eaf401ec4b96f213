// What is left of a statement once all that a formatter or the agent's masking changes is gone.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "analysis/syntax/python_tokens.h"

namespace treefall {

struct StatementForm {
  uint64_t hash = 0;
  // On one line, and shortened.
  std::string text;
};

// Spacing, trailing commas, parentheses around a whole clause, the quotes and splitting of strings,
// the case of numbers and the length of a masked secret do not count. `tokens` has no comments, and
// its brackets are balanced.
StatementForm FormOfPython(std::span<const PythonToken> tokens);

// For a line of any language: its words and marks, without spacing or the length of a mask. The
// text is empty for a blank line.
StatementForm FormOfLine(std::string_view line);

}  // namespace treefall
