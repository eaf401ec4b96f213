#pragma once

#include <cstdint>
#include <mutex>

#include "storage/model/thinning.h"
#include "storage/sqlite/write/database.h"
#include "storage/sqlite/write/gc_guards.h"

namespace treefall::sqlite {

// Does all the removing, one job at a time, and knows when each is due. Any thread may call any
// method, and the arguments must outlive it.
class Sweeper {
 public:
  Sweeper(Database& database, Pins& pins, Leases& leases)
      : database_(database), pins_(pins), leases_(leases) {}

  // As AdminStore has them.
  absl::Status Sweep(const Retention& retention, int64_t now, Swept& swept);
  absl::Status DeleteProject(const std::string& name);

 private:
  class Round;

  Database& database_;
  Pins& pins_;
  Leases& leases_;

  std::mutex mutex_;
  SweepTimer ageing_, collecting_, leasing_;
  bool may_have_garbage_ = true;
  // Of unused sources that will go when their leases end.
  uint64_t leased_bytes_ = 0;
};

}  // namespace treefall::sqlite
