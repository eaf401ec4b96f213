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

// A `project` below is a project's number, or this.
inline constexpr int64_t kAllProjects = -1;

// Implements SpaceFreer::MeasureProjects.
absl::StatusOr<ProjectSizes> MeasureProjects(Connection& connection);

// Merges the counts of a pattern that has no report left into the placeholder for its service,
// release, environment, level and issues. If there is no placeholder yet, the pattern becomes it.
// Either way, the pattern loses its stacks.
absl::Status MergeIntoPlaceholder(Connection& connection, int64_t pattern);

// Removes reports but keeps their counts. A pattern that loses its last report is merged into its
// placeholder.
absl::Status RemoveReports(Connection& connection, std::span<const int64_t> arrivals,
                           const SweepLimits& limits);

// Deletes a pattern and its counts. The pattern must have no reports.
absl::Status DeletePattern(Connection& connection, int64_t pattern);

// Deletes a merge root and the issues merged into it. They must have no patterns.
absl::Status DeleteMergeRoot(Connection& connection, int64_t root);

// Deletes an issue with all its reports and counts. Other issues of those reports lose them too.
absl::Status RemoveIssueAndReports(Connection& connection, int64_t root, const SweepLimits& limits);

// Hides a project at once, and leaves its rows for PurgeProjects. Returns whether it existed.
absl::StatusOr<bool> HideProject(Connection& connection, const std::string& name);

// Removes the rows of every hidden project.
absl::Status PurgeProjects(Database& database);

// Among a pattern's hosts that have no report left, keeps the `kept` latest, and sums the others
// into one row without a name.
absl::Status CompactHostCounts(Database& database, int64_t project, int64_t kept);

// Sums the counts of dropped reports into one row, in each project of ChooseLossesToSum.
absl::Status CompactDropCounts(Database& database, uint64_t max_bytes);

// Removes the uploads that ChooseStaleUploads selects. CollectSharedRows removes their chunks
// later.
absl::StatusOr<std::vector<SweepResult::Upload>> RemoveStaleUploads(Database& database,
                                                                    int64_t project,
                                                                    int64_t uploaded_before,
                                                                    uint64_t max_bytes);

// Removes unused nodes, frames, codes, origins and sources. Returns the size of the unused sources
// that were kept because they are leased or pinned.
absl::StatusOr<ProjectSizes> CollectSharedRows(Database& database, PinnedRows& pins,
                                               SourceLeases& leases);

// Removes the index documents that have no report left.
absl::Status CollectWords(Database& database);

// Removes the tombstones of reports received before `received_before`.
absl::Status ExpireTombstones(Database& database, int64_t received_before);

// Removes the oldest tombstones that IdsToKeep rejects.
absl::Status LimitTombstones(Database& database, int64_t project, uint64_t max_bytes);

}  // namespace treefall::sqlite
