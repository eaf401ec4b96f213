// A query, parsed. docs/reference/queries.md says what each term means.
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
  // Users' text, unquoted: any bytes. For kStatus it is "open", "resolved", "ignored" or
  // "regressed"; `is:unresolved` and `is:all` become several terms. For kIssue it is the ID as it
  // was typed, until the daemon has resolved it.
  std::string value;
  std::string tag;  // The name, for kTag.
  // The value ended in an unquoted `*`, which is not part of it: it matches what starts with it.
  bool prefix = false;
  int64_t time_unix_nanos = 0;  // For kSince (at or after) and kUntil (before).
  // Where it stands in the query, in bytes, for an error to point at.
  uint32_t start = 0;
  uint32_t end = 0;
};

// Every term must hold, but of the terms that are not negated and have one field (and one tag), any
// will do. Words and times are the exception: all must hold.
using Filter = std::vector<FilterTerm>;

// Which reports a call is about.
struct Selection {
  std::string project;  // Empty for every project. The filter's `project:` terms override it.
  Filter filter;        // Its `issue:` terms have whole ids.
};

// A report or an issue whose id starts with the digits that were asked for.
struct IdMatch {
  enum class Kind { kReport, kIssue };

  Kind kind;
  std::string project;
  std::string id;  // In hex.
};

}  // namespace treefall
