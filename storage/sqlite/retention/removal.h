// Takes reports, patterns and issues out. Each function needs a transaction around it.
#pragma once

#include <cstdint>
#include <span>

#include "storage/model/retention.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

// Their counts stay. A pattern that loses its last report loses its stacks too, and its counts join
// those of others that are in the same release, environment, level and issues.
absl::Status RemoveReports(Connection& connection, std::span<const int64_t> arrivals,
                           const SweepLimits& limits);

// With its counts. It has no reports.
absl::Status DeletePattern(Connection& connection, int64_t pattern);

// With the issues that were merged into it. They have no patterns.
absl::Status DeleteHead(Connection& connection, int64_t head);

// With all its reports and counts, which other issues of those reports lose too.
absl::Status ForgetIssue(Connection& connection, int64_t head, const SweepLimits& limits);

}  // namespace treefall::sqlite
