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
  // For machine code, and only for want of a function.
  std::optional<uint64_t> address;
};

struct StackKey {
  uint64_t hash = 0;
  // Outermost first. Empty for an empty stack.
  std::vector<KeyPlace> places;
  bool whole_stack = false;
};

enum class Ending {
  kRaised,
  kOverflowed,  // It ends at an arbitrary place, so the recursion stands for it.
  kStalled,     // It was caught at an arbitrary statement, so the function stands for that.
};

enum class Reading {
  kFull,
  kAsPrinted,  // Only what a printed traceback has: files' names, functions and single lines.
};

Ending EndingOf(const v1::Exception& leaf, const v1::Stack& stack);

// The innermost statement of the application's own code, else the whole stack. Machine code has its
// innermost functions in place of a statement.
StackKey KeyOfStack(const v1::Stack& stack, Ending ending, Reading reading,
                    StatementsOf statements);

// The `sight` and the `detail` of a leaf that was raised at this frame.
Kin KinAt(const v1::Frame& site, StatementsOf statements);

// The innermost frame of the application's own code, else the innermost, else null.
const v1::Frame* RaisingFrame(const v1::Stack& stack);

}  // namespace treefall
