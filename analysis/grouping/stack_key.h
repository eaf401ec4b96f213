// Chooses and hashes the frames of a stack that go into an issue key.
#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <vector>

#include "analysis/grouping/issue_key.h"

namespace treefall {

// A function, and possibly a statement in it. The views point into the report and StatementIndex.
struct KeyFrame {
  std::string_view module;
  std::string_view class_name;
  std::string_view function;
  std::optional<Statement> statement;
  // Set only if there is no statement.
  std::optional<int32_t> line;
  // Set only for native code without a function name.
  std::optional<uint64_t> address;
};

struct StackKey {
  uint64_t hash = 0;
  // Outermost first. Empty for an empty stack.
  std::vector<KeyFrame> key_frames;
  bool whole_stack = false;
};

enum class StackEnd {
  kRaised,
  kOverflowed,  // The stack ends at an arbitrary frame, so the key uses the recursion's cycle.
  kStalled,     // The stack was sampled at an arbitrary statement, so the key uses the function.
};

enum class KeyDetail {
  kFull,
  kAsPrinted,  // Only what a printed traceback has: file names, functions and single lines.
};

StackEnd StackEndOf(const v1::Exception& leaf, const v1::Stack& stack);

// Uses the innermost in-app statement, or the whole stack if no frame is in-app. For native code,
// the innermost functions replace the statement.
StackKey KeyOfStack(const v1::Stack& stack, StackEnd ending, KeyDetail key_detail,
                    StatementsOf statements);

// The secondary key of a leaf that was raised at `site`, except for its `hash`.
SecondaryIssueKey SecondaryKeyAt(const v1::Frame& site, StatementsOf statements);

// The innermost in-app frame, or else the innermost frame. Null for an empty stack.
const v1::Frame* RaisingFrame(const v1::Stack& stack);

}  // namespace treefall
