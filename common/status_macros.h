// Macros that return early on a failed absl::Status. Abseil has none of its own.
#pragma once

#include <utility>

#include "absl/status/status.h"

#define TREEFALL_TRY(...)                                                    \
  do {                                                                       \
    if (absl::Status failure = (__VA_ARGS__); !failure.ok()) return failure; \
  } while (false)

// Declares or assigns `target` from an absl::StatusOr. It expands to several statements.
#define TREEFALL_ASSIGN(target, ...) \
  TREEFALL_ASSIGN_VIA(TREEFALL_JOIN(result_, __LINE__), target, __VA_ARGS__)

// NOLINTBEGIN(bugprone-macro-parentheses): a declaration cannot be parenthesized.
#define TREEFALL_ASSIGN_VIA(result, target, ...) \
  auto result = (__VA_ARGS__);                   \
  if (!result.ok()) return result.status();      \
  target = *std::move(result)
// NOLINTEND(bugprone-macro-parentheses)
#define TREEFALL_JOIN(a, b) TREEFALL_JOIN_EXPANDED(a, b)
#define TREEFALL_JOIN_EXPANDED(a, b) a##b
