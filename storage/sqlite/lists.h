// The reads of Store that answer with a list. Each needs a transaction around it.
#pragma once

#include <string_view>
#include <vector>

#include "storage/sqlite/connection.h"
#include "storage/store.h"

namespace treefall::sqlite {

absl::StatusOr<v1::ListIssuesResponse> ListIssues(Connection& connection, const PageQuery& query);

absl::StatusOr<v1::ListReportsResponse> ListReports(Connection& connection, const PageQuery& query);

absl::StatusOr<std::vector<IdMatch>> FindIds(Connection& connection, std::string_view project,
                                             std::string_view prefix, size_t limit);

}  // namespace treefall::sqlite
