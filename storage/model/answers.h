// The bounds and the errors that every Store has alike.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/status.h"
#include "storage/model/filter.h"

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

inline constexpr size_t kReportIdDigits = 32;
inline constexpr size_t kIssueIdDigits = 16;

// The least and the greatest id of `digits` hex digits that start with `prefix`, as bytes.
std::pair<std::string, std::string> IdsStartingWith(std::string_view prefix, size_t digits);

// For a row that is not as it was written.
absl::Status Damaged(const char* what);
absl::Status Abandoned();
absl::Status NothingStored(const IdMatch& match);
absl::Status NoSuchProject(const std::string& name);

}  // namespace treefall
