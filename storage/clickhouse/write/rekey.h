// The methods of IngestStore that let an upload mend stored reports.
#pragma once

#include <string_view>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/ingest_store.h"

namespace treefall::clickhouse {

absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(const Book& book, Blobs& blobs,
                                                          std::string_view release,
                                                          int64_t version);

absl::StatusOr<uint64_t> ReplacePatterns(Cluster& cluster, Ledger& ledger, Blobs& blobs,
                                         std::string_view project,
                                         const std::vector<PatternRecord>& patterns, int64_t now);

}  // namespace treefall::clickhouse
