// Removes reports, host names, issues and uploads, by the rules of docs/reference/retention.md. A
// report is removed only after it has been counted.
#pragma once

#include <cstdint>
#include <map>
#include <vector>

#include "storage/clickhouse/retention/garbage_collector.h"

namespace treefall::clickhouse {

// Lasts for one sweep. The arguments must outlive it.
class Evictor {
 public:
  Evictor(Database& db, CountsWriter& counter, RowDeleter& deleter, int64_t ids_received_after,
          SweepResult& swept)
      : db_(db),
        counter_(counter),
        deleter_(deleter),
        ids_received_after_(ids_received_after),
        swept_(swept) {}

  absl::Status Expire(const View& view, int64_t received_before);
  // Removes the reports that the downsampling plan picks. Returns Downsampling::is_exhausted.
  absl::StatusOr<bool> Downsample(const View& view, const Project& project, double used,
                                  double excess, int pass);
  // Among the hosts with no report left in a pattern, drops the names of all but the `kept` latest.
  // `scope` is a condition on the column `project`, or empty for all projects.
  absl::Status FoldHosts(const std::string& scope, int64_t kept);
  // Deletes removed reports' ids after their resend window, and the oldest that IdsToKeep rejects.
  absl::Status CollectIds(const std::string& scope, uint64_t max_bytes);
  // Removes the issues that ChooseIssuesToRemove picks. `view` must come from
  // GarbageCollector::Begin.
  absl::Status RemoveIssues(const View& view, const Project& project, double share);

 private:
  // Removes the matching reports of the patterns in `limits`, up to each pattern's limit on
  // `arrival` and except `kept_reports`. Returns how many it removed.
  absl::StatusOr<uint64_t> Remove(const View& view, const std::string& where,
                                  const std::map<uint64_t, uint64_t>& limits,
                                  const KeptReports& kept_reports);

  Database& db_;
  CountsWriter& counter_;
  RowDeleter& deleter_;
  const int64_t ids_received_after_;
  SweepResult& swept_;
};

// Implements SpaceFreer::MeasureProjects.
absl::StatusOr<ProjectSizes> MeasureProjects(const View& view);

// Removes the uploads that ChooseStaleUploads picks in `project`, or in all if that is empty.
// GarbageCollector later deletes their chunks.
absl::StatusOr<std::vector<SweepResult::Upload>> RemoveStaleUploads(const View& view,
                                                                    FactTable& facts,
                                                                    const std::string& project,
                                                                    int64_t uploaded_before,
                                                                    uint64_t max_bytes);

}  // namespace treefall::clickhouse
