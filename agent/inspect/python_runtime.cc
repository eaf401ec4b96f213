#include "agent/inspect/python_runtime.h"

#include <algorithm>
#include <charconv>

#include "absl/strings/str_cat.h"

namespace treefall::inspect {
namespace {

constexpr uint64_t kMostDataBytes = uint64_t{16} << 20;

// Before 3.11 the version stands only in sys.version, whose text is made in a static buffer, as in
// "3.9.18 (main, ...".
std::string VersionInData(Memory& memory, const Module& module) {
  for (const Elf64_Phdr& segment : module.segments) {
    if (segment.p_type != PT_LOAD || segment.p_memsz <= segment.p_filesz) continue;
    const std::string data =
        memory.Bytes(module.bias + segment.p_vaddr + segment.p_filesz,
                     std::min(segment.p_memsz - segment.p_filesz, kMostDataBytes));
    for (size_t at = 0; (at = data.find('.', at + 1)) != std::string::npos;) {
      const char* text = data.c_str() + at - 1;
      const std::string_view rest = text;
      const bool names_compiler =
          rest.find("[GCC ") != rest.npos || rest.find("[Clang ") != rest.npos;
      const std::string_view version = rest.substr(0, rest.find_first_not_of("0123456789."));
      if ((*text == '2' || *text == '3') && names_compiler &&
          std::ranges::count(version, '.') == 2) {
        return std::string(version);
      }
    }
  }
  return "";
}

}  // namespace

std::optional<PythonRuntime> FindPython(Target& target, Modules& modules) {
  for (Module& module : modules.all()) {
    if (!module.is_executable && !module.name().starts_with("libpython")) continue;
    const ElfFile* file = modules.FileOf(module);
    if (file == nullptr || !AddressOfSymbol(*file, "Py_GetVersion")) continue;

    PythonRuntime runtime{.address = modules.Find(module, "_PyRuntime")};
    if (const uint64_t hex = target.memory.Word(modules.Find(module, "Py_Version")); hex != 0) {
      runtime.version = absl::StrCat(hex >> 24 & 255, ".", hex >> 16 & 255, ".", hex >> 8 & 255);
    } else {
      runtime.version = VersionInData(target.memory, module);
    }
    int major = 0, minor = 0;
    const char* end = runtime.version.data() + runtime.version.size();
    const char* dot = std::from_chars(runtime.version.data(), end, major).ptr;
    if (dot != end) std::from_chars(dot + 1, end, minor);
    // With that, every object starts with two more pointers.
    const bool traces_references = minor < 13 && AddressOfSymbol(*file, "_Py_ForgetReference");
    if (!traces_references) runtime.layout = LayoutOf(major, minor, target.memory, runtime.address);
    if (!runtime.layout) {
      target.gaps.push_back(absl::StrCat(
          "there are no Python frames: this is Python ",
          runtime.version.empty() ? "of an unknown version" : runtime.version,
          ", and Treefall knows only the layouts of CPython 3.9 to 3.14 in their usual builds"));
    }
    return runtime;
  }
  return std::nullopt;
}

}  // namespace treefall::inspect
