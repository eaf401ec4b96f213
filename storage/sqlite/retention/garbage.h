// Removes what reports shared, once none needs it. Reports go on arriving meanwhile.
#pragma once

#include <cstdint>

#include "storage/sqlite/write/database.h"
#include "storage/sqlite/write/leases.h"
#include "storage/sqlite/write/pins.h"

namespace treefall::sqlite {

// Nodes, frames, codes, origins and sources. Returns the size of the unused sources that a lease
// has saved.
absl::StatusOr<uint64_t> CollectShared(Database& database, Pins& pins, Leases& leases);

absl::Status CollectWords(Database& database);

// The ids of removed reports that arrived before `received_before`, and the oldest of those that
// take more than `most_bytes`.
absl::Status CollectTombstones(Database& database, int64_t received_before, uint64_t most_bytes);

}  // namespace treefall::sqlite
