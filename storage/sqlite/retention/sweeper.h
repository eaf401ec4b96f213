// Schedules and runs retention, and deletes projects.
#pragma once

#include <cstdint>
#include <mutex>

#include "storage/model/retention.h"
#include "storage/sqlite/write/database.h"
#include "storage/sqlite/write/gc_guards.h"

namespace treefall::sqlite {

// Runs one job at a time. Thread-safe. The constructor's arguments must outlive the Sweeper.
class Sweeper {
 public:
  Sweeper(Database& database, PinnedRows& pins, SourceLeases& leases)
      : database_(database), pins_(pins), leases_(leases) {}

  // These implement the methods of AdminStore.
  absl::Status Sweep(const Retention& retention, int64_t now, SweepResult& result);
  absl::Status DeleteProject(const std::string& name);

 private:
  class Round;

  Database& database_;
  PinnedRows& pins_;
  SourceLeases& leases_;

  std::mutex mutex_;
  SweepTimer expiry_timer_, collection_timer_, lease_timer_;
  bool may_have_garbage_ = true;
  // The size of the unused sources that will be removed when their leases expire.
  ProjectSizes leased_bytes_;
};

}  // namespace treefall::sqlite
