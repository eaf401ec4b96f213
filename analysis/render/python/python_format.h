#pragma once

#include <cstddef>
#include <string>

#include "treefall/v1/report.pb.h"

namespace treefall {

struct PythonFormatOptions {
  // False prints frames as the interpreter does under `-X no_debug_ranges`.
  bool carets = true;
  // Longer text is cut, and its last line says so. Groups that share members can make terabytes.
  size_t max_bytes = 64 << 20;
};

// What `traceback.format_exception` of the report's interpreter prints, byte for byte, with lone
// surrogates as "backslashreplace" writes them. The report is as a query returns it: with frames,
// sources and an origin, and with every index in range. The result is valid UTF-8, and empty if
// the report has no exception.
std::string FormatPython(const v1::Report& report, const PythonFormatOptions& options = {});

}  // namespace treefall
