#pragma once

#include <string>

#include "analysis/render/python/rules.h"
#include "treefall/v1/report.pb.h"

namespace treefall {

// What follows an exception's frames: a syntax error's place, the type and message, and the notes.
std::string FormatPythonMessage(const v1::Exception& exception, const PythonRules& rules);

}  // namespace treefall
