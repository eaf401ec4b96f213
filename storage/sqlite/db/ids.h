// From the names and ids that callers have to the numbers of rows.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "storage/model/filter.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

// 0, which no row has, for a project that does not exist.
absl::StatusOr<int64_t> ProjectNumber(Connection& connection, std::string_view name);

// The same, after adding the project if it is new.
absl::StatusOr<int64_t> MakeProject(Connection& connection, std::string_view name);

absl::StatusOr<std::vector<IdMatch>> FindIds(Connection& connection, std::string_view project,
                                             std::string_view prefix, size_t limit);

// The arrival of a report, or the number of an issue. NotFound if there is none.
absl::StatusOr<int64_t> RowOf(Connection& connection, const IdMatch& match);

// The number of the issue that `match` names, or those of a report's issues in order.
absl::StatusOr<std::vector<int64_t>> IssuesOf(Connection& connection, const IdMatch& match);

// The number of the merge root of the first of those.
absl::StatusOr<int64_t> RootOf(Connection& connection, const IdMatch& match);

}  // namespace treefall::sqlite
