#pragma once

#include <cstdint>

#include "storage/sqlite/db/connection.h"
#include "storage/store.h"

namespace treefall::sqlite {

// Store::ListIssues. It needs a transaction around it.
absl::StatusOr<v1::ListIssuesResponse> ListIssues(Connection& connection,
                                                  const Selection& selection,
                                                  v1::ListIssuesRequest::Order order,
                                                  const Paging& paging, int64_t now);

}  // namespace treefall::sqlite
