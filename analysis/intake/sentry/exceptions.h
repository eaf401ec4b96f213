#pragma once

#include <span>
#include <string>

#include "analysis/json/reader.h"
#include "treefall/v1/report.pb.h"

namespace treefall::foreign {

// Of a list, or of an object that has one as `values`.
std::span<const Json> ValuesOf(const Json& json);

// On one line, with secrets masked. Python's SDK has made each string a repr already.
std::string Shown(const Json& value, bool is_python = false);

// Adds the exceptions and the threads.
void AddExceptions(const Json& event, v1::Report& report);

}  // namespace treefall::foreign
