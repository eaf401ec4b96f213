#include "storage/model/responses.h"

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace treefall {

std::pair<std::string, std::string> IdsStartingWith(std::string_view prefix, size_t digits) {
  const auto padded = [&](char filler) {
    return absl::HexStringToBytes(std::string(prefix).append(digits - prefix.size(), filler));
  };
  return {padded('0'), padded('f')};
}

absl::Status Damaged(const char* what) {
  return absl::DataLossError(
      absl::StrCat("a stored ", what, " is damaged or missing; restore the store from a backup"));
}

absl::Status Abandoned() {
  return absl::CancelledError("the call was given up, or the daemon is stopping");
}

absl::Status NothingStored(const IdMatch& match) {
  return absl::NotFoundError("nothing is stored for " + match.id);
}

absl::Status NoSuchProject(const std::string& name) {
  return absl::NotFoundError(
      absl::StrCat("there is no project ", name, "; `treefall project list` lists them"));
}

}  // namespace treefall
