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
  explicit Sweeper(Database& db) : db_(db), counter_(db) {}

  // As AdminStore has them.
  absl::Status Sweep(const Retention& retention, int64_t now, Swept& swept);
  absl::Status DeleteProject(const std::string& name);

 private:
  class Round;

  Database& db_;

  std::mutex mutex_;
  CountsWriter counter_;
  SweepTimer expiry_timer_, collection_timer_, hidden_rows_timer_, lease_timer_;
  // Of unused sources that will go when their leases end.
  uint64_t leased_bytes_ = 0;
};

}  // namespace treefall::clickhouse
