// What a log puts before each line. No layout is known beforehand: one line's prefix is the pattern
// for the next, with its times left open. All else in it names the writer.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace treefall::logs {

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
