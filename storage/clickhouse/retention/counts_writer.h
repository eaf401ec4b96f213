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
class CountsWriter {
 public:
  explicit CountsWriter(Database& db) : db_(db) {}

  // Does what has come due since the last call, which is nothing for a few seconds.
  absl::Status CountIfDue(int64_t now);
  // Counts every report that is there, unless an insert holds the watermark back.
  absl::StatusOr<View> CountAll(int64_t now);

  // Sums all the batches into one.
  absl::Status RewriteAll(const Rewrite& rewrite);
  // Call it before reports up to that time are removed.
  absl::Status RecordRemoval(int64_t until);
  // The batches that no query reads any more, and those that never held.
  absl::StatusOr<std::vector<uint64_t>> UnusedBatches();

 private:
  // Returns whether there may be more.
  absl::StatusOr<bool> CountSome(int64_t now, bool waits);
  absl::Status HideDuplicatesIn(const View& view, const std::string& window);
  absl::Status Sum(const View& view, int first, const Rewrite& rewrite);
  absl::StatusOr<CountsFact::Batch> Write(absl::FunctionRef<std::string(By, uint64_t)> select);
  absl::Status Publish(const View& view, CountsFact counts);

  Database& db_;
  Clock::time_point due_;
};

}  // namespace treefall::clickhouse
