// The steps of a sweep. A function that takes a Connection must be called inside a transaction. A
// function that takes a Database runs its own short transactions, so ingest continues meanwhile.
#pragma once

#include <cstdint>
#include <span>
#include <string>

#include "storage/model/retention.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/write/database.h"
#include "storage/sqlite/write/gc_guards.h"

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

// Whether there was such a project. It needs a transaction around it.
absl::StatusOr<bool> HideProject(Connection& connection, const std::string& name);

// Removes the rows of every hidden project.
absl::Status PurgeProjects(Database& database);

// Of the hosts that have no report left in a pattern, all but the `kept` latest lose their names.
absl::Status FoldHosts(Database& database, int64_t kept);

// The counts of dropped reports lose their hosts, if they take more than `most_bytes`.
absl::Status FoldLosses(Database& database, uint64_t most_bytes);

// Removes what ChooseStaleUploads says. Their chunks are left to CollectShared.
absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(Database& database,
                                                              int64_t uploaded_before,
                                                              uint64_t max_bytes);

// Nodes, frames, codes, origins and sources. Returns the size of the unused sources that a lease
// has saved.
absl::StatusOr<uint64_t> CollectShared(Database& database, Pins& pins, Leases& leases);

absl::Status CollectWords(Database& database);

// The ids of removed reports that arrived before `received_before`, and the oldest of those that
// take more than `most_bytes`.
absl::Status CollectTombstones(Database& database, int64_t received_before, uint64_t most_bytes);

}  // namespace treefall::sqlite
