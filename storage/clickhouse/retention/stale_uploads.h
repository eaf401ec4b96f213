// Applies retention to uploads.
#pragma once

#include <cstdint>
#include <vector>

#include "storage/clickhouse/retention/garbage.h"

namespace treefall::clickhouse {

// Removes what ChooseStaleUploads says. Their chunks are left to a collection.
absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(const View& view, Ledger& ledger,
                                                              int64_t uploaded_before,
                                                              uint64_t max_bytes);

}  // namespace treefall::clickhouse
