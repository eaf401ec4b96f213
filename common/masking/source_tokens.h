#pragma once

#include <string_view>
#include <vector>

#include "common/text/ascii.h"

namespace treefall {

// Just enough of Python's tokens to see what a literal is given to.
struct SourceToken {
  enum class Kind { kName, kLiteral, kComment, kSign };
  Kind kind;
  ByteRange range;  // Of a literal, what is between its quotes.
  bool formatted = false;
};

// The text need not be valid Python. A line break outside of brackets is a sign.
std::vector<SourceToken> TokenizeSource(std::string_view text);

}  // namespace treefall
