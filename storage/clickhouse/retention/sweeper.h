#pragma once

#include <chrono>
#include <mutex>

#include "storage/clickhouse/retention/counts_writer.h"
#include "storage/model/thinning.h"

namespace treefall::clickhouse {

// Does all the counting and removing, one job at a time, and knows when each is due. One daemon of
// a cluster should sweep at a time. Any thread may call any method, and the arguments must outlive
// it.
class Sweeper {
 public:
  Sweeper(Cluster& cluster, Ledger& ledger)
      : cluster_(cluster), ledger_(ledger), sealer_(cluster, ledger) {}

  // As AdminStore has them.
  absl::Status Sweep(const Retention& retention, int64_t now, Swept& swept);
  absl::Status DeleteProject(const std::string& name);

 private:
  class Round;

  Cluster& cluster_;
  Ledger& ledger_;

  std::mutex mutex_;
  Sealer sealer_;
  SweepTimer ageing_, collecting_, tidying_, leasing_;
  // Of unused sources that will go when their leases end.
  uint64_t leased_bytes_ = 0;
};

}  // namespace treefall::clickhouse
