// A frame's source with its carets, in each of the interpreter's two layouts. The results are whole
// lines, indented as in a traceback. Columns are UTF-8 bytes, and may lie anywhere.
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
  // The text need not be Python, so what looks like a comment may be what failed.
  bool any_language = false;
};

// 3.11 and 3.12. `line` is the range's first, with its terminator, and is not blank.
std::u32string MarkFirstLine(std::u32string_view line, const CaretRange& range,
                             const PythonRules& rules);

// From 3.13. `text` is each of the range's lines without trailing space, and then "\n".
std::u32string MarkWholeRange(std::u32string_view text, const CaretRange& range,
                              const PythonRules& rules);

// The columns that the interpreter gives the first `count` characters of `line`. A count past the
// end of the line is kept if the line is ASCII, and cut to the line otherwise.
int64_t DisplayWidth(std::u32string_view line, size_t count, const PythonRules& rules);

}  // namespace treefall
