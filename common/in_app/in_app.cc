#include "common/in_app/in_app.h"

#include <algorithm>
#include <initializer_list>

namespace treefall {
namespace {

using Literals = std::initializer_list<std::string_view>;

// The console scripts of these packages run an application, but are not the application.
constexpr std::string_view kRunners[] = {"_pytest", "celery", "daphne",    "django",   "dramatiq",
                                         "fastapi", "flask",  "granian",   "gunicorn", "hypercorn",
                                         "pytest",  "rq",     "streamlit", "uvicorn",  "waitress"};

bool ContainsAny(std::string_view text, Literals parts) {
  return std::ranges::any_of(parts, [&](auto part) { return text.find(part) != text.npos; });
}

template <typename Prefixes = Literals>
bool StartsWithAny(std::string_view text, const Prefixes& prefixes) {
  return std::ranges::any_of(prefixes, [&](const auto& each) { return text.starts_with(each); });
}

// Returns whether `name` is `parent`, or is `parent` followed by one of `separators` and more.
bool IsWithin(std::string_view name, std::string_view parent, std::string_view separators) {
  return name.starts_with(parent) && (name.size() == parent.size() || parent.ends_with('/') ||
                                      separators.find(name[parent.size()]) != separators.npos);
}

// Code that `dataclasses` and the like generate has a file name such as "<string>". It belongs to
// the module that it runs in.
std::string_view OwningPath(const PythonFile& file) {
  const bool is_generated = file.path.starts_with('<') && !file.path.starts_with("<frozen ");
  return is_generated && !file.module_file.empty() ? file.module_file : file.path;
}

}  // namespace

PythonLocation LocationOf(const PythonFile& file, const PythonProcess& process) {
  const std::string_view path = OwningPath(file);
  const bool is_agent = process.agent_folder.empty() ? IsWithin(file.module, "treefall", ".")
                                                     : path.starts_with(process.agent_folder);
  if (is_agent) return PythonLocation::kAgent;
  // This test comes first because site-packages is often inside the standard library's folder.
  if (ContainsAny(path, {"/site-packages/", "/dist-packages/", ".egg/"})) {
    return PythonLocation::kInstalledPackage;
  }
  const bool is_standard =
      process.standard_library.empty()
          ? ContainsAny(path, {"/lib/python2", "/lib/python3", "/lib64/python3"})
          : StartsWithAny(path, process.standard_library);
  return is_standard || path.starts_with("<frozen ") ? PythonLocation::kStandardLibrary
                                                     : PythonLocation::kOther;
}

bool IsInApp(const PythonFile& file, const PythonProcess& process) {
  const PythonLocation location = LocationOf(file, process);
  // A child that `multiprocessing` spawns runs the main module under the second name.
  const bool is_main = file.module == "__main__" || file.module == "__mp_main__";
  const bool script_is_runner = std::ranges::count(kRunners, process.script_package) > 0;
  if (location == PythonLocation::kAgent) return false;
  if (location == PythonLocation::kOther) return !(is_main && script_is_runner);

  // The user can list a library's folder or its package. "__main__" names no package.
  const std::string_view path = OwningPath(file);
  const auto lists_file = [&](const std::string& entry) {
    if (entry.starts_with('/')) return path != entry && IsWithin(path, entry, "/");
    return !is_main && IsWithin(file.module, entry, ".");
  };
  if (std::ranges::any_of(process.in_app, lists_file)) return true;
  if (location != PythonLocation::kInstalledPackage) return false;

  // An installed package is the application if the process was started to run it.
  if (is_main) return true;
  if (!process.main_package.empty()) return IsWithin(file.module, process.main_package, ".");
  return !process.script_package.empty() && !script_is_runner &&
         IsWithin(file.module, process.script_package, ".");
}

bool IsPythonFileInApp(const std::vector<std::string>& in_app, std::string_view path,
                       std::string_view module) {
  return IsInApp({.path = path, .module = module}, {.in_app = in_app});
}

bool IsBinaryInApp(const std::vector<std::string>& in_app, std::string_view path,
                   bool is_executable) {
  const std::string_view name = path.substr(path.rfind('/') + 1);
  if (StartsWithAny(name, {"python2", "python3", "libpython", "libtreefall", "libc.so", "libm.so",
                           "libstdc++", "libc++", "libgcc_s", "libffi", "ld-linux", "["}) ||
      name == "python" || path.ends_with("/treefall/_native.abi3.so")) {
    return false;
  }
  constexpr std::string_view kPackages = "-packages/";
  const size_t packages = path.rfind(kPackages);
  const std::string_view package_path =
      packages != std::string_view::npos ? path.substr(packages + kPackages.size()) : name;
  // A '.' may follow, so that "shop" lists both shop/_fast.so and shop.abi3.so.
  const auto lists_binary = [&](const std::string& entry) {
    return IsWithin(entry.starts_with('/') ? path : package_path, entry, "/.");
  };
  if (is_executable || std::ranges::any_of(in_app, lists_binary)) return true;
  return LocationOf({.path = path}, {}) == PythonLocation::kOther &&
         !StartsWithAny(path, {"/lib/", "/lib64/", "/usr/lib/", "/usr/lib64/", "/usr/local/lib/"});
}

}  // namespace treefall
