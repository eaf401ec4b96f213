// Turns linker symbols into function names, and recognises the functions of language runtimes.
#pragma once

#include <string>
#include <string_view>

namespace treefall {

// Demangles a symbol. The result keeps scopes and template arguments, and drops the parameters, the
// return type and the suffix that a compiler gives to a clone, such as ".cold".
std::string FunctionName(std::string_view symbol);

// Whether a function belongs to a runtime or to Treefall, even when linked into the application.
bool IsRuntimeFunction(std::string_view function, std::string_view file);

}  // namespace treefall
