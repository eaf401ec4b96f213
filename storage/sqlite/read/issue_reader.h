// Puts an issue together from its patterns' counts. Each read needs a transaction around it.
#pragma once

#include <cstdint>

#include "storage/sqlite/db/connection.h"
#include "storage/store.h"

namespace treefall::sqlite {

// Of a row that has the kind, time, release and subject of a change.
v1::IssueChange ChangeIn(const Row& row);

// A head, as a list has it. `activity` has the steps to count in.
absl::StatusOr<v1::Issue> ReadIssue(Connection& connection, int64_t head,
                                    const v1::Histogram& activity);

absl::StatusOr<v1::GetIssueResponse> GetIssue(Connection& connection, const IdMatch& match,
                                              int64_t now);

}  // namespace treefall::sqlite
