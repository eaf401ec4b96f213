#pragma once

#include <string>

#include "storage/clickhouse/db/ledger.h"
#include "storage/store.h"

namespace treefall::clickhouse {

// As Store has it.
absl::StatusOr<NewsPage> NewsAfter(Cluster& cluster, Ledger& ledger, const std::string& cursor);

}  // namespace treefall::clickhouse
