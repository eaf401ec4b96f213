#include "storage/model/answers.h"

#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"

namespace treefall {

std::pair<std::string, std::string> IdsStartingWith(std::string_view prefix, size_t digits) {
  const auto padded = [&](char filler) {
    return absl::HexStringToBytes(std::string(prefix).append(digits - prefix.size(), filler));
  };
  return {padded('0'), padded('f')};
}

absl::StatusOr<std::set<std::string>> TypesOf(const v1::Report& outline,
                                              const std::vector<std::vector<uint32_t>>& leaves) {
  std::set<std::string> types;
  for (const std::vector<uint32_t>& some : leaves) {
    for (const uint32_t leaf : some) {
      if (std::cmp_greater_equal(leaf, outline.exceptions_size())) return Damaged("pattern");
      types.insert(outline.exceptions(static_cast<int>(leaf)).type());
    }
  }
  return types;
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

absl::Status NotMerged(const IdMatch& match) {
  return absl::InvalidArgumentError(absl::StrCat(
      match.id, " is not part of a merge; `treefall issue ID` lists what was merged into one"));
}

absl::Status OneIssueAlready() {
  return absl::InvalidArgumentError("these are one issue already; name two or more to merge");
}

absl::Status CheckOneProject(const std::vector<IdMatch>& to_merge) {
  for (const IdMatch& match : to_merge) {
    if (match.project == to_merge.front().project) continue;
    return absl::InvalidArgumentError(
        absl::StrCat("issues of two projects cannot be merged: ", to_merge.front().id, " is in ",
                     to_merge.front().project, " and ", match.id, " in ", match.project));
  }
  return absl::OkStatus();
}

v1::IssueChange::Kind ChangeTo(v1::Issue::Status status) {
  return status == v1::Issue::STATUS_RESOLVED  ? v1::IssueChange::KIND_RESOLVED
         : status == v1::Issue::STATUS_IGNORED ? v1::IssueChange::KIND_IGNORED
                                               : v1::IssueChange::KIND_REOPENED;
}

}  // namespace treefall
