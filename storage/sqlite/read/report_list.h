// The reads of QueryStore that answer with reports' summaries. Each needs a transaction around it.
#pragma once

#include <string>

#include "storage/query_store.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

absl::StatusOr<v1::ListReportsResponse> ListReports(Connection& connection,
                                                    const Selection& selection,
                                                    const Paging& paging);

absl::StatusOr<v1::TailResponse> ReportsAfter(Connection& connection, const Selection& selection,
                                              const std::string& cursor, size_t recent);

}  // namespace treefall::sqlite
