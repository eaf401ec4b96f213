// What Python's `str`, `textwrap` and `unicodedata` do, on decoded text.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/text/python_version.h"

namespace treefall {

// `str.isspace`.
bool IsPythonSpace(char32_t code);

// `str.lstrip`, `str.rstrip` and `str.strip`.
std::u32string_view StripLeft(std::u32string_view text);
std::u32string_view StripRight(std::u32string_view text);
std::u32string_view Strip(std::u32string_view text);

// Whether `str.splitlines` breaks here: at a form feed and U+2028 too. "\r\n" is one break.
bool IsPythonLineBreak(char32_t code);

// `str.splitlines`.
std::vector<std::u32string_view> SplitLines(std::u32string_view text);

// `textwrap.dedent`.
std::u32string Dedent(std::u32string_view text);

// How many characters start within the first `bytes` of `text`'s UTF-8.
size_t CharsInBytes(std::u32string_view text, size_t bytes);

// Whether this version's `unicodedata.east_asian_width` is "W" or "F". Known from 3.11 on; any
// other version takes the nearest known.
bool IsEastAsianWide(char32_t code, PythonVersion version);

}  // namespace treefall
