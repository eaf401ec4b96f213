// Decides whether a frame is `in_app`: whether its file is the application's code or a library's.
// The agents, the inspector and the intake of Sentry events and logs all use this rule. Issue keys
// are made of in-app frames, so a changed answer moves reports to other issues.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace treefall {

// The file that a Python code object came from. A caller leaves empty what it does not know.
struct PythonFile {
  std::string_view path;         // `co_filename`.
  std::string_view module;       // The `__name__` in the frame's globals.
  std::string_view module_file;  // The `__file__` in the frame's globals.
};

// Facts about the process that ran the code. A caller leaves empty what it does not know.
struct PythonProcess {
  // The user's `in_app` setting: package names, and absolute paths of folders.
  std::vector<std::string> in_app;
  // The standard library's folders, each ending in '/'. If empty, the rule guesses from the path.
  std::vector<std::string> standard_library;
  // The `treefall` package's folder, ending in '/'. If empty, the rule goes by the module's name.
  std::string agent_folder;
  std::string main_package;    // The top-level package that `python -m` is running.
  std::string script_package;  // The top-level package that a console script calls.
};

// Where a file lies. The Python agent's _in_app.py relies on this order.
enum class PythonLocation { kOther, kStandardLibrary, kInstalledPackage, kAgent };

PythonLocation LocationOf(const PythonFile& file, const PythonProcess& process);

// Applies the rule of docs/reference/python-agent.md, "The application's own code".
bool IsInApp(const PythonFile& file, const PythonProcess& process);

// Calls IsInApp for a caller that knows nothing of the process but the `in_app` setting.
bool IsPythonFileInApp(const std::vector<std::string>& in_app, std::string_view path,
                       std::string_view module);

// Applies the rule to an executable or a shared library. The interpreter, the C and C++ runtimes
// and Treefall's libraries are never in-app, even if the `in_app` setting names them.
bool IsBinaryInApp(const std::vector<std::string>& in_app, std::string_view path,
                   bool is_executable);

}  // namespace treefall
