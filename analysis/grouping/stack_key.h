// What a key takes from a stack.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "analysis/grouping/issue_key.h"

namespace treefall {

// A function, and perhaps a statement in it. It points into the report and its StatementIndexes.
struct KeyPlace {
  std::string_view module;
  std::string_view class_name;
  std::string_view function;
  std::optional<Statement> statement;
  // Only for want of a statement.
  std::optional<int32_t> line;
};

struct StackKey {
  uint64_t hash = 0;
  // Outermost first. Empty for an empty stack.
  std::vector<KeyPlace> places;
  bool whole_stack = false;
};

// The innermost statement of the application's own code, else the whole stack. A stack that
// `overflowed` ends at an arbitrary place, so the recursion stands for it.
StackKey KeyOfStack(const v1::Stack& stack, bool overflowed, StatementsOf statements);

// The innermost frame of the application's own code, else the innermost, else null.
const v1::Frame* RaisingFrame(const v1::Stack& stack);

}  // namespace treefall
