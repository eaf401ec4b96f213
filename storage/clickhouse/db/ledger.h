#pragma once

#include <chrono>
#include <map>
#include <memory>
#include <mutex>

#include "storage/clickhouse/db/catalog.h"
#include "storage/clickhouse/db/cluster.h"

namespace treefall::clickhouse {

using Snapshot = std::shared_ptr<const Catalog>;

// After this long an erasure leaves the table, so a copy that is half as old is read anew.
inline constexpr int64_t kErasureSeconds = 86'400;

// Keeps a Catalog up with the table, by reading the rows that are new. Any thread may use it.
class Ledger {
 public:
  explicit Ledger(Cluster& cluster) : cluster_(cluster) {}

  // With all that any daemon had written before the call.
  absl::StatusOr<Snapshot> Fresh() { return ReadSince(std::chrono::steady_clock::now()); }
  // With all that this daemon has written, and that others had a second ago.
  absl::StatusOr<Snapshot> Recent();

  // Writes all its changes or none. If there are any, the result is Fresh; else it is Recent.
  absl::StatusOr<Snapshot> Commit(const Draft& draft);
  // Commits what `change` makes of a fresh catalog, unless it fails.
  absl::StatusOr<Snapshot> TryChange(absl::FunctionRef<absl::Status(Draft&)> change);
  absl::Status Change(absl::FunctionRef<void(Draft&)> change);

 private:
  using Time = std::chrono::steady_clock::time_point;

  absl::StatusOr<Snapshot> ReadSince(Time asked);
  absl::StatusOr<Snapshot> Read(Snapshot known, Time now);

  Cluster& cluster_;
  std::mutex changing_;

  // Callers that arrive during a read share the next.
  std::mutex reading_;
  int64_t from_second_ = 0;  // All rows before it have been read.
  Time advanced_;
  // The inserts since then that have been read too: their seconds, by their stamps.
  std::map<uint64_t, int64_t> seen_;

  std::mutex mutex_;
  Snapshot catalog_ = std::make_shared<const Catalog>();
  Time read_;  // When the last read started.
  absl::Status failure_;
};

}  // namespace treefall::clickhouse
