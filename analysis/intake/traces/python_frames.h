// The lines of a printed Python traceback that tell of one frame.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "analysis/intake/excerpts.h"

namespace treefall::foreign {

// Of `  File "F", line N, in NAME`, in the traceback module's form or faulthandler's. The place of
// a syntax error has no function.
std::optional<v1::Frame> ParseFileLine(std::string_view line);

// `under` is the source and carets below its file line, with their indent. Its columns count from
// the start of the source as it was printed.
void AddSource(const std::vector<std::string_view>& under, v1::Frame& frame, Excerpts& excerpts);

v1::SyntaxError SyntaxErrorAt(const v1::Frame& place, const std::vector<std::string_view>& under);

// By its path alone.
bool IsOwnPythonFile(std::string path);

}  // namespace treefall::foreign
