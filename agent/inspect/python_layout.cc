#include "agent/inspect/python_layout.h"

#include <algorithm>
#include <charconv>

#include "absl/strings/str_cat.h"

namespace treefall::inspect {
namespace {

// clang-format off
constexpr PythonLayout kLayouts[] = {
    // runtime    interpreter  thread                   frame                            code                                text    block sys context gc dict
    {9,  32, 352, 0, 8,  0,    8, 176, 0,   0,  24, 0,  24, 32, 48, 104, 360, 0,  0,     104, 112, 0,   120, 40, 72, 0,      48, 72, 0,   872, 240, 616, 152},
    {10, 32, 352, 0, 8,  0,    8, 176, 0,   48, 24, 8,  24, 32, 48, 96,  352, 0,  0,     104, 112, 0,   120, 40, 72, 0,      48, 72, 0,   872, 240, 616, 152},
    {11, 40, 360, 0, 16, 0,    8, 152, 160, 56, 8,  16, 48, 32, 8,  56,  72,  68, 0,     112, 120, 128, 136, 72, 96, 184,    48, 72, 296, 904, 224, 648, 128},
    {12, 40, 0,   0, 72, 384,  8, 136, 144, 56, 0,  8,  8,  0,  24, 56,  72,  0,  70,    112, 120, 128, 136, 68, 96, 192,    40, 56, 232, 352, 208, 112, 112},
};
// clang-format on

// From 3.13 the runtime starts with _Py_DebugOffsets, an array of words whose own layout changes in
// each version. `gil` is the index of one word, and the others are the indexes at which the words
// for each structure start. Within a structure, the order is stable.
struct OffsetsLayout {
  int minor;
  uint64_t gil, thread, frame, code;
};
constexpr OffsetsLayout kOffsetsLayouts[] = {{13, 14, 19, 28, 34}, {14, 15, 22, 31, 39}};

std::optional<PythonLayout> FromDebugOffsets(const OffsetsLayout& at, Memory& memory,
                                             uint64_t runtime) {
  const auto word = [&](uint64_t index) { return memory.Word(runtime + 8 * index); };
  const bool is_free_threaded = word(2) != 0;
  if (memory.Bytes(runtime, 8) != "xdebugpy" || is_free_threaded) return std::nullopt;
  return PythonLayout{.minor = at.minor,
                      .interpreters = word(5),
                      .next_interpreter = word(8),
                      .threads = word(9),
                      .interpreter_gil = word(at.gil),
                      .next_thread = word(at.thread + 2),
                      .thread_id = word(at.thread + 5),
                      .native_id = word(at.thread + 6),
                      .frame = word(at.thread + 4),
                      .previous = word(at.frame + 1),
                      .code = word(at.frame + 2),
                      .globals = 24,  // Not in _Py_DebugOffsets.
                      .instruction = word(at.frame + 3),
                      .variables = word(at.frame + 4),
                      .owner = word(at.frame + 5),
                      .file = word(at.code + 1),
                      .name = word(at.code + 2),
                      .qualified_name = word(at.code + 3),
                      .line_table = word(at.code + 4),
                      .first_line = word(at.code + 5),
                      .names = word(at.code + 7),
                      .bytecode = word(at.code + 9),
                      .ascii_text = 40,
                      .other_text = 56,
                      .frame_block = word(at.thread + 7),
                      .sys_dict = word(at.gil - 2),
                      .context = word(at.thread + 7) - 24,
                      .collector = word(at.gil - 4),
                      .thread_size = word(at.thread)};
}

// Returns nothing for an unknown version or build. `runtime` is the address of _PyRuntime.
std::optional<PythonLayout> LayoutOf(int major, int minor, Memory& memory, uint64_t runtime) {
  if (major != 3 || runtime == 0) return std::nullopt;
  for (const PythonLayout& layout : kLayouts) {
    if (layout.minor == minor) return layout;
  }
  for (const OffsetsLayout& layout : kOffsetsLayouts) {
    if (layout.minor == minor) return FromDebugOffsets(layout, memory, runtime);
  }
  return std::nullopt;
}

constexpr uint64_t kMaxBssBytes = uint64_t{16} << 20;

// Before 3.11 the version appears only in the text of sys.version, such as "3.9.18 (main, ...".
// CPython builds that text in a static buffer, so this function searches the module's .bss.
std::string VersionInData(Memory& memory, const Module& module) {
  for (const Elf64_Phdr& segment : module.segments) {
    if (segment.p_type != PT_LOAD || segment.p_memsz <= segment.p_filesz) continue;
    const std::string data =
        memory.Bytes(module.bias + segment.p_vaddr + segment.p_filesz,
                     std::min(segment.p_memsz - segment.p_filesz, kMaxBssBytes));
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
    // In a build with Py_TRACE_REFS, every object starts with two extra pointers.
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
