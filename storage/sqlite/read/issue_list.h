#pragma once

#include <cstdint>

#include "storage/query_store.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

// QueryStore::ListIssues. It needs a transaction around it.
absl::StatusOr<v1::ListIssuesResponse> ListIssues(Connection& connection,
                                                  const Selection& selection,
                                                  v1::ListIssuesRequest::Order order,
                                                  const Paging& paging, int64_t now);

}  // namespace treefall::sqlite
