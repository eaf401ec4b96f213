#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace treefall::logs {

struct Line {
  std::string text;
  // Its number in the log, and a hash of the log up to it.
  uint64_t number = 0;
  uint64_t history = 0;
  // These come from the record that held it, if one did. Lines of two streams are never in one
  // traceback.
  std::string stream;
  std::string host;
  std::optional<int64_t> time;
};

struct Prefix {
  std::string sample;
  // Whether a number, an id or a level that stands free in it changes too.
  bool counts = false;

  // What follows it in `line`.
  std::optional<std::string_view> Strip(std::string_view line) const;
};

// Whether a line starts as a logger's record does: with a time, a level or a brace.
bool StartsRecord(std::string_view line);

// A line of a message may do that too. This also wants a date first, or a start like that of
// `sample`, which is an earlier record, or empty.
bool StartsRecordLike(std::string_view line, std::string_view sample);

}  // namespace treefall::logs
