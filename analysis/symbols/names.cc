#include "analysis/symbols/names.h"

#include <cxxabi.h>

#include <algorithm>
#include <cstdlib>
#include <memory>

#include "absl/strings/ascii.h"
#include "absl/strings/str_replace.h"
#include "common/in_app/go.h"

namespace treefall {
namespace {

// The demangler recurses, and its output can grow much faster than its input.
constexpr size_t kMaxSymbolBytes = 1024;
constexpr size_t kMaxFunctionNameBytes = 2000;
constexpr std::string_view kAnonymous = "(anonymous namespace)";

bool Consume(std::string_view& text, std::string_view start) {
  if (!text.starts_with(start)) return false;
  text.remove_prefix(start.size());
  return true;
}

// Consumes the opening bracket at the start of `text` and everything up to its closing bracket.
std::string_view TakeGroup(std::string_view& text) {
  size_t end = 0;
  for (int depth = 0; end < text.size() && (end == 0 || depth > 0); ++end) {
    if (std::string_view("(<[{").find(text[end]) != std::string_view::npos) ++depth;
    const bool is_arrow = end > 0 && text.substr(end - 1, 2) == "->";
    if (std::string_view(")>]}").find(text[end]) != std::string_view::npos && !is_arrow) --depth;
  }
  const std::string_view group = text.substr(0, end);
  text.remove_prefix(end);
  return group;
}

// Consumes what follows the word `operator`: its symbol, or the type that it converts to.
std::string_view TakeOperator(std::string_view& text) {
  const size_t end = text.starts_with("()") ? 2 : std::min(text.find('('), text.size());
  const std::string_view name = text.substr(0, end);
  text.remove_prefix(end);
  return name;
}

std::string WithoutSignature(std::string_view text) {
  std::string name;
  while (!text.empty()) {
    const bool starts_word = name.empty() || name.back() == ':';
    if (Consume(text, kAnonymous)) {
      name += kAnonymous;
    } else if (starts_word && text.starts_with("operator") && text.size() > 8 &&
               !absl::ascii_isalnum(text[8]) && text[8] != '_') {
      text.remove_prefix(8);
      name.append("operator").append(TakeOperator(text));
    } else if (text.starts_with("{lambda")) {
      TakeGroup(text);
      name += "{lambda}";
    } else if (text.starts_with('<') || text.starts_with('{')) {
      name += TakeGroup(text);
    } else if (text.starts_with('(') || text.starts_with('[')) {
      TakeGroup(text);
      while (Consume(text, " const") || Consume(text, " volatile") || Consume(text, " &") ||
             Consume(text, "&")) {
      }
    } else if (Consume(text, " ")) {
      name.clear();  // The text so far was the return type.
    } else {
      name += text.front();
      text.remove_prefix(1);
    }
  }
  return name;
}

// Rust's legacy mangling is that of C++ plus a hash, which changes with each build.
void DropRustHash(std::string& name) {
  constexpr size_t kHashBytes = 3 + 16;
  if (name.size() <= kHashBytes) return;
  const std::string_view end = std::string_view(name).substr(name.size() - kHashBytes);
  if (end.starts_with("::h") && std::ranges::all_of(end.substr(3), absl::ascii_isxdigit)) {
    name.resize(name.size() - kHashBytes);
  }
}

std::string_view WithoutCloneSuffix(std::string_view symbol) {
  for (const char* suffix : {".cold", ".part.", ".isra.", ".constprop.", ".lto_priv.", ".llvm.",
                             ".localalias", ".__uniq.", "@"}) {
    symbol = symbol.substr(0, symbol.find(suffix));
  }
  return symbol;
}

// Rust's standard library. Its symbols may have the v0 mangling, which names the crate first.
bool IsRustRuntime(std::string_view function) {
  if (function.starts_with("_R")) {
    function.remove_prefix(std::min(function.find('_', function.find("Cs")), function.size()));
  }
  constexpr std::string_view kStarts[] = {
      "_3std",          "_4core",         "_5alloc",          "_7___rustc",
      "_11panic_abort", "core::option::", "core::result::",   "core::slice::",
      "core::ops::",    "rust_panic",     "rust_begin_unwind"};
  return std::ranges::any_of(kStarts, [&](auto start) { return function.starts_with(start); });
}

// A Go function is named like "net/http.(*Server).Serve" or "slices.Sort[go.shape.int]".
bool IsGoLibrary(std::string_view function, std::string_view file) {
  if (!file.ends_with(".go") && !file.ends_with(".s")) return function.starts_with("runtime.");
  function = function.substr(0, function.find('['));
  const size_t dot = function.find('.', function.rfind('/') + 1);
  return dot != function.npos && !IsGoFrameInApp(function.substr(0, dot), file);
}

}  // namespace

std::string FunctionName(std::string_view symbol) {
  std::string name(WithoutCloneSuffix(symbol));
  if (name.starts_with("_Z") && name.size() <= kMaxSymbolBytes) {
    const std::unique_ptr<char, void (*)(void*)> demangled(
        abi::__cxa_demangle(name.c_str(), nullptr, nullptr, nullptr), std::free);
    if (demangled != nullptr) name = WithoutSignature(demangled.get());
    DropRustHash(name);
  }
  if (name.size() > kMaxFunctionNameBytes) name = name.substr(0, kMaxFunctionNameBytes) + "...";
  return name;
}

std::string WithoutRustEscapes(const std::string& function) {
  if (function.find('$') == function.npos || function.find("::") == function.npos) return function;
  const std::string name = absl::StrReplaceAll(function, {{"$LT$", "<"},
                                                          {"$GT$", ">"},
                                                          {"$LP$", "("},
                                                          {"$RP$", ")"},
                                                          {"$RF$", "&"},
                                                          {"$BP$", "*"},
                                                          {"$C$", ","},
                                                          {"$u20$", " "},
                                                          {"$u27$", "'"},
                                                          {"$u2b$", "+"},
                                                          {"$u3b$", ";"},
                                                          {"$u3d$", "="},
                                                          {"$u5b$", "["},
                                                          {"$u5d$", "]"},
                                                          {"$u7b$", "{"},
                                                          {"$u7d$", "}"},
                                                          {"..", "::"}});
  if (name == function) return function;
  // A part of the path that would start with an escape starts with an underscore.
  return absl::StrReplaceAll(name.starts_with("_<") ? name.substr(1) : name,
                             {{"::_<", "::<"}, {"::_{", "::{"}});
}

bool IsRuntimeFunctionV1(std::string_view function, std::string_view file) {
  constexpr std::string_view kFolders[] = {"/usr/include/", "/usr/lib/gcc/", "/usr/lib/llvm",
                                           "/rustc/"};
  constexpr std::string_view kPrefixes[] = {"std::",    "treefall::", "core::panicking", "_IO_",
                                            "_Unwind_", "_int_",      "pthread_"};
  constexpr std::string_view kNames[] = {
      "_start", "abort",  "raise", "gsignal", "kill",   "start_thread", "clone",
      "clone3", "malloc", "free",  "cfree",   "calloc", "realloc",      "malloc_printerr"};
  const auto starts = [](std::string_view text) {
    return [text](std::string_view start) { return text.starts_with(start); };
  };
  // Names that start with two underscores are reserved for the runtime, but Cython uses them too.
  return (function.starts_with("__") && !function.starts_with("__pyx")) ||
         std::ranges::any_of(kFolders, starts(file)) ||
         std::ranges::any_of(kPrefixes, starts(function)) ||
         std::ranges::count(kNames, function) > 0;
}

bool IsRuntimeFunction(std::string_view function, std::string_view file) {
  return IsRuntimeFunctionV1(function, file) || IsRustRuntime(function) ||
         IsGoLibrary(function, file);
}

}  // namespace treefall
