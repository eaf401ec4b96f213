// Removes the patterns and blobs that no report needs, while reports keep arriving at any daemon.
//
// A collection first raises the generation, and then looks at what is in use. A commit first
// inserts its reports, and then looks at the generation. So either the collection sees the reports,
// or the commit writes what they need again, in a generation that the collection keeps.
#pragma once

#include <cstdint>

#include "storage/clickhouse/retention/counts_writer.h"
#include "storage/clickhouse/retention/row_deleter.h"
#include "storage/model/retention.h"

namespace treefall::clickhouse {

// The reports of one pattern that are still stored.
struct PatternUsage {
  int64_t reports;
  uint64_t bytes;
  int64_t last_seen;
};
using UsageByPattern = absl::flat_hash_map<uint64_t, PatternUsage>;

absl::StatusOr<UsageByPattern> MeasureUsage(const View& view);

// One collection. The arguments must outlive it.
class GarbageCollector {
 public:
  GarbageCollector(Database& db, CountsWriter& counter, RowDeleter& deleter, int64_t now)
      : db_(db), counter_(counter), deleter_(deleter), now_(now) {}

  // Raises the generation, and returns a later view in which all earlier reports are counted.
  absl::StatusOr<View> Begin();

  // Removes the patterns that have no report left. Their counts are summed by release, environment,
  // level and issues.
  absl::Status FoldPatterns(const View& view);
  // Deletes unused blobs. Returns the size of the unused sources that a lease still protects.
  absl::StatusOr<ProjectSizes> CollectBlobs();
  // Sums the counts of dropped reports over all hosts, in the projects of ChooseLossesToSum.
  absl::Status FoldLosses(uint64_t max_bytes);
  // Deletes the rows of facts that were replaced, or that were erased over a day ago.
  absl::Status CollectFacts();

 private:
  absl::StatusOr<uint64_t> FindUnused(const View& view, const Project& project,
                                      std::vector<uint64_t>& shared,
                                      std::vector<uint64_t>& sources);

  Database& db_;
  CountsWriter& counter_;
  RowDeleter& deleter_;
  const int64_t now_;
  uint64_t generation_ = 0;
};

// Deletes the rows of each deleted project that has been purged fewer than `passes` times.
absl::Status PurgeProjects(FactTable& facts, RowDeleter& deleter, uint32_t passes);

}  // namespace treefall::clickhouse
