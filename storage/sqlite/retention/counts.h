// Bounds the counts that outlive their reports, by adding up those of many hosts into one.
#pragma once

#include <cstdint>

#include "storage/sqlite/write/database.h"

namespace treefall::sqlite {

// Of the hosts that have no report left in a pattern, all but the `kept` latest lose their names.
absl::Status FoldHosts(Database& database, int64_t kept);

// The counts of dropped reports lose their hosts, if they take more than `most_bytes`.
absl::Status FoldLosses(Database& database, uint64_t most_bytes);

}  // namespace treefall::sqlite
