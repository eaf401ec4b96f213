#pragma once

#include <string>
#include <string_view>

namespace treefall {

// A symbol as a person names its function: demangled, with its scopes and template arguments, and
// without its parameters, its return type or what a compiler adds to a copy of it.
std::string FunctionName(std::string_view symbol);

// Whether a function that is linked into the application is yet a runtime's, or Treefall's own.
bool IsRuntimeFunction(std::string_view function, std::string_view file);

}  // namespace treefall
