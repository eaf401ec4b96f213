// The rule for the names of projects.
#pragma once

#include <algorithm>
#include <string>

#include "absl/status/status.h"
#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "common/text/quote.h"

namespace treefall {

inline constexpr char kDefaultProject[] = "default";

// Returns InvalidArgument unless `name` is at most 64 letters, digits, '.', '_' or '-'. The caller
// decides what an empty name means.
inline absl::Status CheckProjectName(const std::string& name) {
  constexpr size_t kMaxBytes = 64;
  const auto allowed = [](char c) {
    return absl::ascii_isalnum(c) || c == '.' || c == '_' || c == '-';
  };
  if (name.size() <= kMaxBytes && std::ranges::all_of(name, allowed)) return absl::OkStatus();
  return absl::InvalidArgumentError(absl::StrCat(Quote(name), " is no project name; use 1 to ",
                                                 kMaxBytes, " letters, digits, '.', '_' or '-'"));
}

}  // namespace treefall
