// Changes to issues. Each is written to the log of changes, and needs a transaction around it.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "storage/sqlite/connection.h"
#include "storage/sqlite/tally.h"
#include "storage/store.h"

namespace treefall::sqlite {

// These do what Store's methods do, and return the numbers of the issues to answer with. NotFound
// and InvalidArgument come before any change.
absl::StatusOr<std::vector<int64_t>> SetStatus(Connection& connection,
                                               const std::vector<IdMatch>& matches,
                                               v1::Issue::Status status,
                                               const std::string& in_release, int64_t now);
absl::StatusOr<std::vector<int64_t>> Merge(Connection& connection,
                                           const std::vector<IdMatch>& matches, int64_t now);
absl::StatusOr<std::vector<int64_t>> Unmerge(Connection& connection,
                                             const std::vector<IdMatch>& matches, int64_t now);

// For a resolved head, and new reports of one pattern.
absl::Status RegressIfDue(Connection& connection, int64_t head, std::span<const Arrival> stored);

}  // namespace treefall::sqlite
