// Removes what reports shared, once none needs it. Reports go on arriving meanwhile, at any daemon.
//
// A collection first raises the generation, and only then looks at what is in use. A committer
// first inserts its reports, and only then looks at the generation. So either the collection sees
// the reports, or the committer writes what they need again, in a generation that the collection
// spares.
#pragma once

#include <cstdint>

#include "storage/clickhouse/retention/counts_writer.h"
#include "storage/clickhouse/retention/row_deleter.h"
#include "storage/model/retention.h"

namespace treefall::clickhouse {

// The reports that are still there, by their pattern's key.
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

  // Raises the generation. The view is of after that, with all reports from before it counted.
  absl::StatusOr<View> Begin();

  // A pattern that has no report left goes. Its counts join those of others that are in the same
  // release, environment, level and issues.
  absl::Status FoldPatterns(const View& view);
  // Returns the size of the unused sources that a lease has saved.
  absl::StatusOr<uint64_t> CollectBlobs();
  // The counts of dropped reports lose their hosts, if they take more than `most_bytes`.
  absl::Status FoldLosses(uint64_t max_bytes);
  // The rows of facts that were erased a day ago, or replaced.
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

// Removes the rows of each deleted project that has had fewer than `passes`.
absl::Status PurgeProjects(FactTable& facts, RowDeleter& deleter, uint32_t passes);

}  // namespace treefall::clickhouse
