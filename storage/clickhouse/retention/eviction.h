// Removes reports, the names of hosts and whole issues, by the rules of
// docs/reference/retention.md. Only reports that have been counted go.
#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include "storage/clickhouse/retention/garbage_collector.h"

namespace treefall::clickhouse {

// For one sweep. The arguments must outlive it.
class Evictor {
 public:
  Evictor(Database& db, CountsWriter& counter, RowDeleter& deleter, int64_t ids_received_after,
          Swept& swept)
      : db_(db),
        counter_(counter),
        deleter_(deleter),
        ids_received_after_(ids_received_after),
        swept_(swept) {}

  absl::Status Expire(const View& view, int64_t received_before);
  // As PlanThinning. Returns Thinning::is_exhausted.
  absl::StatusOr<bool> Downsample(const View& view, double used, double excess, int pass);
  // Of the hosts whose reports of a pattern have all gone, all but the `kept` latest lose their
  // names.
  absl::Status FoldHosts(int64_t kept);
  // The ids of removed reports whose window has ended, and the oldest of those past `most_bytes`.
  absl::Status CollectIds(uint64_t max_bytes);
  // The `share` of all issues that have been quiet longest, in the project that has the most.
  // `view` is that of a collection.
  absl::Status RemoveIssues(const View& view, double share);

 private:
  // Returns how many there were. The reports of other patterns than `limits` has stay, and so do
  // those that arrived after their pattern's limit.
  absl::StatusOr<uint64_t> Remove(const View& view, const std::string& where,
                                  const std::map<uint64_t, uint64_t>& limits,
                                  const KeptReports& kept_reports);

  Database& db_;
  CountsWriter& counter_;
  RowDeleter& deleter_;
  const int64_t ids_received_after_;
  Swept& swept_;
};

// Applies retention to uploads.

// Removes what ChooseStaleUploads says. Their chunks are left to a collection.
absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(const View& view, FactTable& facts,
                                                              int64_t uploaded_before,
                                                              uint64_t max_bytes);

}  // namespace treefall::clickhouse
