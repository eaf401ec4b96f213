// Keeps the table `counts`.
//
// ClickHouse has no transaction, so a count that rose with each insert would be wrong after a crash
// or a resend. Instead, the reports of seconds that have passed are counted into a batch, and small
// batches are summed into larger ones. A batch holds only once the CountsFact names it, so one that
// was cut short, or made twice, does no harm.
#pragma once

#include <chrono>

#include "storage/clickhouse/db/counts.h"

namespace treefall::clickhouse {

// For one thread.
class Sealer {
 public:
  Sealer(Cluster& cluster, Ledger& ledger) : cluster_(cluster), ledger_(ledger) {}

  // Does what has come due since the last call, which is nothing for a few seconds.
  absl::Status KeepUp(int64_t now);
  // Counts every report that is there, unless an insert holds the watermark back.
  absl::StatusOr<View> SealAll(int64_t now);

  // Sums all the batches into one.
  absl::Status RewriteAll(const Rewrite& rewrite);
  // Call it before reports up to that time are removed.
  absl::Status NoteRemoval(int64_t until);
  // The batches that no query reads any more, and those that never held.
  absl::StatusOr<std::vector<uint64_t>> DeadBatches();

 private:
  // Returns whether there may be more.
  absl::StatusOr<bool> SealSome(int64_t now, bool waits);
  absl::Status HideCopiesIn(const View& view, const std::string& window);
  absl::Status Sum(const View& view, int first, const Rewrite& rewrite);
  absl::StatusOr<CountsFact::Batch> Write(absl::FunctionRef<std::string(By, uint64_t)> select);
  absl::Status Publish(const View& view, CountsFact counts);

  Cluster& cluster_;
  Ledger& ledger_;
  std::chrono::steady_clock::time_point due_;
};

}  // namespace treefall::clickhouse
