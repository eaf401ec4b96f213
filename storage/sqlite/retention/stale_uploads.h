#pragma once

#include <cstdint>

#include "storage/sqlite/write/database.h"

namespace treefall::sqlite {

// Removes the files of a release, or a debug file, that no stored report needs and that were
// uploaded before `uploaded_before`; and then, until the rest take no more than `most_bytes`, those
// that were used longest ago. Their chunks are left to CollectShared.
absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(Database& database,
                                                              int64_t uploaded_before,
                                                              uint64_t most_bytes);

}  // namespace treefall::sqlite
