#pragma once

#include <string>

#include "storage/clickhouse/db/ledger.h"
#include "storage/query_store.h"

namespace treefall::clickhouse {

// As QueryStore has it.
absl::StatusOr<NewsPage> NewsAfter(Cluster& cluster, Ledger& ledger, const std::string& cursor);

}  // namespace treefall::clickhouse
