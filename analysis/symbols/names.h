// Turns linker symbols into function names, and recognises the functions of language runtimes.
#pragma once

#include <string>
#include <string_view>

namespace treefall {

// Demangles a symbol. The result keeps scopes and template arguments, and drops the parameters, the
// return type and the suffix that a compiler gives to a clone, such as ".cold".
std::string FunctionName(std::string_view symbol);

// Decodes the punctuation in a name from Rust's legacy mangling, such as "$LT$".
std::string WithoutRustEscapes(const std::string& function);

// Whether a function belongs to a runtime or to Treefall, even when linked into the application.
bool IsRuntimeFunction(std::string_view function, std::string_view file);
// The same as version 1 of the issue keys saw it. This must not change.
bool IsRuntimeFunctionV1(std::string_view function, std::string_view file);

}  // namespace treefall
