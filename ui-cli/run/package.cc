#include "ui-cli/run/package.h"

#include "absl/strings/str_cat.h"

namespace treefall::cli {

absl::StatusOr<std::filesystem::path> FindPackage() {
  std::error_code error;
  std::filesystem::path bin_folder =
      std::filesystem::read_symlink("/proc/self/exe", error).parent_path();
  if (std::filesystem::exists(bin_folder / "_boot/sitecustomize.py", error))
    return bin_folder;  // In a wheel.
  std::filesystem::path package = bin_folder.parent_path() / "python/treefall";
  if (std::filesystem::exists(package / "_boot/sitecustomize.py", error)) return package;
  return absl::FailedPreconditionError(absl::StrCat("the Python agent is not in ", package.string(),
                                                    "; scripts/build puts it there"));
}

}  // namespace treefall::cli
