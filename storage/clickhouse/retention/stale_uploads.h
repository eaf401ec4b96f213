#pragma once

#include <cstdint>
#include <vector>

#include "storage/clickhouse/retention/garbage.h"

namespace treefall::clickhouse {

// Removes the files of a release, or a debug file, that no stored report needs and that were
// uploaded before `uploaded_before`; and then, until the rest take no more than `most_bytes`, those
// that were used longest ago. Their chunks are left to a collection.
absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(const View& view, Ledger& ledger,
                                                              int64_t uploaded_before,
                                                              uint64_t most_bytes);

}  // namespace treefall::clickhouse
