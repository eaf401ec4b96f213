// From the names and ids that callers have to the numbers of rows.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "storage/sqlite/db/connection.h"
#include "storage/store.h"

namespace treefall::sqlite {

// 0, which no row has, for a project that does not exist.
absl::StatusOr<int64_t> ProjectNumber(Connection& connection, std::string_view name);

// The same, after adding the project if it is new.
absl::StatusOr<int64_t> MakeProject(Connection& connection, std::string_view name);

absl::StatusOr<std::vector<IdMatch>> FindIds(Connection& connection, std::string_view project,
                                             std::string_view prefix, size_t limit);

// The arrival of a report, or the number of an issue. NotFound if there is none.
absl::StatusOr<int64_t> RowOf(Connection& connection, const IdMatch& match);

// The heads of the issues that `match` names or is in, each once, in order.
absl::StatusOr<std::vector<int64_t>> HeadsOf(Connection& connection, const IdMatch& match);

}  // namespace treefall::sqlite
