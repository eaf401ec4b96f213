#pragma once

#include <cstddef>
#include <string>

#include "absl/status/statusor.h"
#include "storage/query_store.h"

namespace treefall {

// Does what GetStatsRequest says of `by` and `limit`.
absl::StatusOr<v1::GetStatsResponse> CountBy(QueryStore& store, const Selection& selection,
                                             const std::string& by, size_t limit);

}  // namespace treefall
