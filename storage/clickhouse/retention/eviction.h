// Removes reports, the names of hosts and whole issues, by the rules of
// docs/reference/retention.md. Only reports that have been counted go.
#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include "storage/clickhouse/retention/garbage_collector.h"

namespace treefall::clickhouse {

// For one sweep. The arguments must outlive it.
class Reaper {
 public:
  Reaper(Cluster& cluster, Ledger& ledger, Sealer& sealer, Remover& remover,
         int64_t ids_received_after, Swept& swept)
      : cluster_(cluster),
        ledger_(ledger),
        sealer_(sealer),
        remover_(remover),
        ids_received_after_(ids_received_after),
        swept_(swept) {}

  absl::Status Age(const View& view, int64_t received_before);
  // As PlanThinning. Returns Thinning::is_exhausted.
  absl::StatusOr<bool> Thin(const View& view, double used, double excess, int pass);
  // Of the hosts whose reports of a pattern have all gone, all but the `kept` latest lose their
  // names.
  absl::Status FoldHosts(int64_t kept);
  // The ids of removed reports whose window has ended, and the oldest of those past `most_bytes`.
  absl::Status CollectIds(uint64_t most_bytes);
  // The `share` of all issues that have been quiet longest, in the project that has the most.
  // `view` is that of a collection.
  absl::Status ForgetIssues(const View& view, double share);

 private:
  // Returns how many there were. The reports of other patterns than `limits` has stay, and so do
  // those that arrived after their pattern's limit.
  absl::StatusOr<uint64_t> Remove(const View& view, const std::string& where,
                                  const std::map<uint64_t, uint64_t>& limits,
                                  const KeptReports& keepers);

  Cluster& cluster_;
  Ledger& ledger_;
  Sealer& sealer_;
  Remover& remover_;
  const int64_t ids_received_after_;
  Swept& swept_;
};

// Applies retention to uploads.

// Removes what ChooseStaleUploads says. Their chunks are left to a collection.
absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(const View& view, Ledger& ledger,
                                                              int64_t uploaded_before,
                                                              uint64_t max_bytes);

}  // namespace treefall::clickhouse
