#include "common/in_app/in_app.h"

#include <algorithm>
#include <initializer_list>

namespace treefall {
namespace {

using Texts = std::initializer_list<std::string_view>;

bool HasAny(std::string_view text, Texts parts) {
  return std::ranges::any_of(parts, [&](auto part) { return text.find(part) != text.npos; });
}

bool StartsWithAny(std::string_view text, Texts starts) {
  return std::ranges::any_of(starts, [&](auto start) { return text.starts_with(start); });
}

bool IsInstalled(std::string_view path) {
  return HasAny(path, {"/site-packages/", "/dist-packages/", ".egg/"});
}

bool IsPythonLibrary(std::string_view path) {
  return IsInstalled(path) || path.starts_with("<frozen ") ||
         HasAny(path, {"/lib/python2", "/lib/python3", "/lib64/python3"});
}

// `dotted` is the file's module, or its path within a folder of installed packages.
bool IsChosen(const std::vector<std::string>& chosen, std::string_view path,
              std::string_view dotted) {
  const auto is_within = [](std::string_view whole, std::string_view start) {
    return whole.starts_with(start) && (whole.size() == start.size() || start.ends_with('/') ||
                                        whole[start.size()] == '/' || whole[start.size()] == '.');
  };
  return std::ranges::any_of(chosen, [&](const std::string& name) {
    return is_within(name.starts_with('/') ? path : dotted, name);
  });
}

}  // namespace

bool OwnsBinary(const std::vector<std::string>& chosen, std::string_view path, bool is_executable) {
  const std::string_view name = path.substr(path.rfind('/') + 1);
  if (StartsWithAny(name, {"python2", "python3", "libpython", "libtreefall", "libc.so", "libm.so",
                           "libstdc++", "libc++", "libgcc_s", "libffi", "ld-linux", "["}) ||
      name == "python" || path.ends_with("/treefall/_native.abi3.so")) {
    return false;
  }
  constexpr std::string_view kPackages = "-packages/";
  const size_t packages = path.rfind(kPackages);
  const std::string_view within =
      packages != std::string_view::npos ? path.substr(packages + kPackages.size()) : name;
  return is_executable || IsChosen(chosen, path, within) ||
         !(IsPythonLibrary(path) || StartsWithAny(path, {"/lib/", "/lib64/", "/usr/lib/",
                                                         "/usr/lib64/", "/usr/local/lib/"}));
}

bool OwnsPythonFile(const std::vector<std::string>& chosen, std::string_view path,
                    std::string_view module) {
  if (module == "treefall" || module.starts_with("treefall.")) return false;
  if (!IsPythonLibrary(path)) return true;
  return module == "__main__" ? IsInstalled(path) : IsChosen(chosen, path, module);
}

}  // namespace treefall
