// Which issues a report is in. A leaf's key is its type and the statement that raised it.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "analysis/grouping/statements.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// Part of every key. Raise it with any change that gives a report another key.
inline constexpr int kKeyVersion = 1;

// What a key takes from a frame. It points into the v1::Frame or v1::Code that has the names.
struct KeyFrame {
  std::string_view file;
  std::string_view function;
  std::string_view module;
  bool in_app = false;
  std::optional<int32_t> line;
  // Source.hash, if the text is Python and is what ran.
  std::string_view source;
};

KeyFrame KeyFrameOf(const v1::Frame& frame);
KeyFrame KeyFrameOf(const v1::Code& code, std::optional<int32_t> line);

// The innermost frame of the application's own code, else the innermost. A comprehension has the
// name of the function around it, as it has no frame of its own from CPython 3.12. `stack` is
// outermost first, and not empty.
KeyFrame RaisingFrame(std::span<const KeyFrame> stack);

// A hash of the frame's module, its function and the tokens of its statement, or its line where
// `statements`, which is of the frame's source and may be null, has none there.
uint64_t StatementKey(const KeyFrame& raising, const StatementIndex* statements);

struct Membership {
  uint64_t issue;
  // The first leaf that is in it, and the stack where that was raised.
  uint32_t leaf;
  std::optional<uint32_t> stack;
};

// The issue of each distinct leaf, once each and in their order; with a fingerprint, its issue
// alone. `statement_keys` has the StatementKey of each of the report's stacks, or 0 for an empty
// one. No two projects share an issue. The report must have passed ValidateReport.
std::vector<Membership> IssuesOf(std::string_view project, const v1::Report& report,
                                 std::span<const uint64_t> statement_keys);

}  // namespace treefall
