// Changes to issues. Each is written to the log of changes, and needs a transaction around it.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <vector>

#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/write/tally.h"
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

// Merges an issue that has no report yet as IssueRecord::kin says. Returns whether it did.
absl::StatusOr<bool> JoinKin(Connection& connection, int64_t project, int64_t number,
                             const IssueRecord& issue);

// Gives a new issue the status, merge and history of the one that its reports were in.
absl::Status Inherit(Connection& connection, int64_t from, int64_t to, int64_t now);

// If issue `from` has no report left, makes its id lead to `to`, and those merged into it follow.
absl::Status RetireIfEmpty(Connection& connection, int64_t from, int64_t to);

// After patterns or issues have joined a head, or left it.
absl::Status Recount(Connection& connection, int64_t head);

// For a resolved head, and its new reports in order of arrival.
absl::Status RegressIfDue(Connection& connection, int64_t head, std::span<const Arrival> stored);

}  // namespace treefall::sqlite
