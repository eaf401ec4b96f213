// The `python` format: a report as the interpreter's own traceback.
#pragma once

#include <cstddef>
#include <optional>
#include <string>

#include "treefall/v1/report.pb.h"

namespace treefall {

struct PythonFormatOptions {
  // False prints frames as the interpreter does under `-X no_debug_ranges`.
  bool carets = true;
  // Longer output is truncated, with a note. The default is MaxRenderedBytes.
  std::optional<size_t> max_bytes;
};

// Returns what `traceback.format_exception` prints in the report's interpreter, byte for byte, with
// lone surrogates escaped as by "backslashreplace". `report` must be as a query returns it: with
// frames, sources and an origin, and with every index in range. The result is valid UTF-8, and is
// empty if the report has no exception.
std::string FormatPython(const v1::Report& report, const PythonFormatOptions& options = {});

}  // namespace treefall
