// The bounds and the errors that every Store has alike.
#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/status/status.h"
#include "storage/store.h"

namespace treefall {

// Messages that are all different, in more than their values, must not cost a row each.
inline constexpr int64_t kMostShapes = 32;
inline constexpr std::string_view kOtherShapes = "<other messages>";

inline constexpr int64_t kShapesInList = 3;
// Of an issue's releases, hosts, shapes and the like.
inline constexpr int64_t kMostValues = 100;
inline constexpr int64_t kMostChanges = 1000;
inline constexpr int64_t kNewsAtOnce = 1000;
// How many reports one answer of a tail looks at.
inline constexpr int64_t kTailStep = 2000;
// Few enough that mending them does not keep new reports waiting.
inline constexpr int64_t kPatternsAtOnce = 64;

// A tree shows the messages and task names of about this many reports, shared out among the
// patterns; and of one a pattern once this many exceptions have been read.
inline constexpr int64_t kExamples = 500;
inline constexpr int64_t kExceptionsForExamples = 20'000;

// The least and the greatest id of `digits` hex digits that start with `prefix`, as bytes.
std::pair<std::string, std::string> IdsStartingWith(std::string_view prefix, size_t digits);

// The types of these leaves of an outline.
absl::StatusOr<std::set<std::string>> TypesOf(const v1::Report& outline,
                                              const std::vector<std::vector<uint32_t>>& leaves);

// For a row that is not as it was written.
absl::Status Damaged(const char* what);
absl::Status Abandoned();
absl::Status NothingStored(const IdMatch& match);
absl::Status NoSuchProject(const std::string& name);
absl::Status NotMerged(const IdMatch& match);
absl::Status OneIssueAlready();
absl::Status CheckOneProject(const std::vector<IdMatch>& to_merge);

// What a call of SetStatus is in an issue's history.
v1::IssueChange::Kind ChangeTo(v1::Issue::Status status);

}  // namespace treefall
