#include "common/project_name.h"

#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "common/text/quote.h"

namespace treefall {

absl::Status CheckProjectName(const std::string& name) {
  constexpr size_t kLongest = 64;
  const auto allowed = [](char c) {
    return absl::ascii_isalnum(c) || c == '.' || c == '_' || c == '-';
  };
  if (name.size() <= kLongest && std::ranges::all_of(name, allowed)) return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat(Quote(name), " is no project name; use 1 to ",
                                                 kLongest, " letters, digits, '.', '_' or '-'"));
}

}  // namespace treefall
