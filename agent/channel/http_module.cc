#include "agent/channel/http_module.h"

#include <dlfcn.h>

#include <filesystem>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

// The module is in the Python package, which also has the courier and, in a wheel, the CLI.
absl::StatusOr<decltype(&TreefallNewHttpClient)> LoadHttpModule() {
  std::error_code error;
  const auto folder = std::filesystem::read_symlink("/proc/self/exe", error).parent_path();
  std::filesystem::path file = folder / "treefall-http.so";
  if (!std::filesystem::exists(file, error)) {
    file = folder.parent_path() / "python/treefall" / file.filename();
  }
  void* module = dlopen(file.c_str(), RTLD_LAZY);
  void* create = module != nullptr ? dlsym(module, "TreefallNewHttpClient") : nullptr;
  if (create != nullptr) return reinterpret_cast<decltype(&TreefallNewHttpClient)>(create);
  return absl::FailedPreconditionError(absl::StrCat("cannot load the HTTP client: ", dlerror()));
}

}  // namespace

absl::StatusOr<std::unique_ptr<HttpClient>> NewHttpClient(const std::string& ca_certificates) {
  static const auto create = LoadHttpModule();
  TREEFALL_TRY(create.status());
  return std::unique_ptr<HttpClient>((*create)(ca_certificates.c_str()));
}

}  // namespace treefall
