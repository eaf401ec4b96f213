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
struct Stored {
  int64_t reports;
  uint64_t bytes;
  int64_t last_seen;
};
using Stock = absl::flat_hash_map<uint64_t, Stored>;

absl::StatusOr<Stock> TakeStock(const View& view);

// One collection. The arguments must outlive it.
class Collector {
 public:
  Collector(Cluster& cluster, Ledger& ledger, Sealer& sealer, Remover& remover, int64_t now)
      : cluster_(cluster), ledger_(ledger), sealer_(sealer), remover_(remover), now_(now) {}

  // Raises the generation. The view is of after that, with all reports from before it counted.
  absl::StatusOr<View> Begin();

  // A pattern that has no report left goes. Its counts join those of others that are in the same
  // release, environment, level and issues.
  absl::Status FoldPatterns(const View& view);
  // Returns the size of the unused sources that a lease has saved.
  absl::StatusOr<uint64_t> CollectBlobs();
  // The counts of dropped reports lose their hosts, if they take more than `most_bytes`.
  absl::Status FoldLosses(uint64_t most_bytes);
  // The rows of facts that were erased a day ago, or replaced.
  absl::Status CollectFacts();

 private:
  absl::StatusOr<uint64_t> FindUnused(const View& view, const Book& book,
                                      std::vector<uint64_t>& shared,
                                      std::vector<uint64_t>& sources);

  Cluster& cluster_;
  Ledger& ledger_;
  Sealer& sealer_;
  Remover& remover_;
  const int64_t now_;
  uint64_t generation_ = 0;
};

// Removes the rows of each deleted project that has had fewer than `passes`.
absl::Status PurgeProjects(Ledger& ledger, Remover& remover, uint32_t passes);

}  // namespace treefall::clickhouse
