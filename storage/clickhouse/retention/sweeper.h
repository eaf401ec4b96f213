// The entry point of retention.
#pragma once

#include <chrono>
#include <mutex>

#include "storage/clickhouse/retention/counts_writer.h"
#include "storage/model/retention.h"

namespace treefall::clickhouse {

// Runs the steps of counting and retention when they are due. Thread-safe, but only one daemon of a
// cluster should sweep at a time.
class Sweeper {
 public:
  explicit Sweeper(Database& db) : db_(db), counter_(db) {}

  // These implement the methods of AdminStore.
  absl::Status Sweep(const Retention& retention, int64_t now, SweepResult& swept);
  absl::Status DeleteProject(const std::string& name);

  // Implements the method of IngestStore. It changes the counts, so it waits for a running sweep.
  absl::StatusOr<uint64_t> MoveReports(std::string_view project, ContentId from,
                                       const std::vector<ReportMove>& moves,
                                       ReportDescriber describe, int64_t now);

 private:
  class Round;

  Database& db_;

  std::mutex mutex_;
  CountsWriter counter_;
  SweepTimer expiry_timer_, collection_timer_, hidden_rows_timer_, lease_timer_;
  // The size of the unused sources that will be deleted when their leases end.
  ProjectSizes leased_bytes_;
};

}  // namespace treefall::clickhouse
