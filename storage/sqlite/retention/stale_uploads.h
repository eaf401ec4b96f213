// Applies retention to uploads.
#pragma once

#include <cstdint>

#include "storage/model/retention.h"
#include "storage/sqlite/write/database.h"

namespace treefall::sqlite {

// Removes what ChooseStaleUploads says. Their chunks are left to CollectShared.
absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(Database& database,
                                                              int64_t uploaded_before,
                                                              uint64_t max_bytes);

}  // namespace treefall::sqlite
