// A parsed query. docs/reference/queries.md says what each term means.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace treefall {

struct FilterTerm {
  enum class Field {
    kText,  // A word, or a quoted phrase.
    kStatus,
    kIssue,
    kType,
    kProject,
    kRelease,
    kEnvironment,
    kHost,
    kFile,
    kFunction,
    kTag,
    kSince,
    kUntil,
  };

  Field field = Field::kText;
  bool negated = false;
  // The user's text without quotes, which may be any bytes. For kStatus it is "open", "resolved",
  // "ignored" or "regressed"; `is:unresolved` and `is:all` become several terms. For kIssue it is
  // the id as typed, until the daemon expands it to a full id.
  std::string value;
  std::string tag;  // The name, for kTag.
  // Whether the value ended in an unquoted `*`, which asks for a prefix match. `value` omits the
  // `*`.
  bool prefix = false;
  int64_t time_unix_nanos = 0;  // For kSince (at or after) and kUntil (before).
  // The term's byte offsets in the query, for error messages.
  uint32_t start = 0;
  uint32_t end = 0;
};

// Terms are combined with AND, except that non-negated terms of the same field (and the same tag)
// are combined with OR. Words and times are always combined with AND.
using Filter = std::vector<FilterTerm>;

// Selects the reports that a call applies to.
struct Selection {
  std::string project;  // Empty for every project. The filter's `project:` terms override it.
  Filter filter;        // Its `issue:` terms have full ids.
};

// A report or an issue that was found by a prefix of its id.
struct IdMatch {
  enum class Kind { kReport, kIssue };

  Kind kind;
  std::string project;
  std::string id;  // In hex.
};

}  // namespace treefall
