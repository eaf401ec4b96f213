// Equivalents of Python's `str`, `textwrap` and `unicodedata` functions, for decoded text.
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

// Whether `str.splitlines` splits at this character, as it also does at a form feed and U+2028.
bool IsPythonLineBreak(char32_t code);

// `str.splitlines`. "\r\n" is one break.
std::vector<std::u32string_view> SplitLines(std::u32string_view text);

// `textwrap.dedent`.
std::u32string Dedent(std::u32string_view text);

// How many characters start within the first `bytes` bytes of the UTF-8 form of `text`.
size_t CharsInBytes(std::u32string_view text, size_t bytes);

// Whether `unicodedata.east_asian_width` is "W" or "F" in this version of Python. The table starts
// at 3.11, and a version outside it uses the nearest one inside.
bool IsEastAsianWide(char32_t code, PythonVersion version);

}  // namespace treefall
