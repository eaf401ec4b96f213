// The methods of IngestStore that let an upload mend stored reports. Each needs a transaction
// around it.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "storage/ingest_store.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/write/pins.h"

namespace treefall::sqlite {

absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(Connection& connection,
                                                          std::string_view project,
                                                          std::string_view release,
                                                          int64_t version);

absl::StatusOr<uint64_t> ReplacePatterns(Connection& connection, std::string_view project,
                                         const std::vector<PatternRecord>& patterns, Pins& pins,
                                         int64_t now);

}  // namespace treefall::sqlite
