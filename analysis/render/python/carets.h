// Formats a frame's source with its carets, in both of CPython's layouts. The results are whole
// lines, indented as in a traceback. Columns count UTF-8 bytes, and may be out of range.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include "analysis/render/python/rules.h"

namespace treefall {

struct CaretRange {
  size_t column = 0;      // On the first line.
  size_t end_column = 0;  // On the last line.
  int64_t lines = 1;
  // The text may not be Python, so something that looks like a comment may be the failing code.
  bool any_language = false;
};

// The layout of 3.11 and 3.12, with the bugs of each release. `line` is the first line of the
// range, with its terminator, and must not be blank.
std::u32string MarkFirstLine(std::u32string_view line, const CaretRange& range,
                             const PythonRules& rules);

// The layout from 3.13. `text` holds the range's lines, each with no trailing space and a "\n".
std::u32string MarkWholeRange(std::u32string_view text, const CaretRange& range,
                              const PythonRules& rules);

// Returns the width that the interpreter computes for the first `count` characters of `line`. A
// count past the end of the line is kept if the line is ASCII, and clamped otherwise.
int64_t DisplayWidth(std::u32string_view line, size_t count, const PythonRules& rules);

}  // namespace treefall
