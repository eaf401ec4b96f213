// Puts an issue together from its patterns' counts. Each read needs a transaction around it.
#pragma once

#include <cstdint>

#include "storage/query_store.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

// The last `limit` entries of an issue's history, oldest first. A negative limit means all.
absl::StatusOr<std::vector<v1::IssueChange>> ReadHistory(Connection& connection, int64_t issue,
                                                         int64_t limit);

absl::StatusOr<std::vector<HostSpread>> HostsOf(Connection& connection,
                                                const std::vector<IdMatch>& issues);

// A head, as a list has it. `activity` has the steps to count in.
absl::StatusOr<v1::Issue> ReadIssue(Connection& connection, int64_t head,
                                    const v1::Histogram& activity);

absl::StatusOr<v1::GetIssueResponse> GetIssue(Connection& connection, const IdMatch& match,
                                              int64_t now);

}  // namespace treefall::sqlite
