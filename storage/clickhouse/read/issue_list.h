#pragma once

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/query_store.h"

namespace treefall::clickhouse {

absl::StatusOr<v1::ListIssuesResponse> ListIssues(const View& view, Blobs& blobs,
                                                  const Selection& selection,
                                                  v1::ListIssuesRequest::Order order,
                                                  const Paging& paging, int64_t now);

}  // namespace treefall::clickhouse
