#pragma once

#include "storage/archive.h"
#include "storage/clickhouse/write/commit.h"

namespace treefall::clickhouse {

class ClusterImporter final : public Importer {
 public:
  // The arguments must outlive it.
  ClusterImporter(Cluster& cluster, Ledger& ledger, Blobs& blobs, Committer& committer)
      : cluster_(cluster), ledger_(ledger), blobs_(blobs), committer_(committer) {}

  absl::StatusOr<uint64_t> Removals() override;
  absl::Status ImportProject(const ArchivedProject& project) override;
  absl::StatusOr<std::vector<IngestStore::Added>> ImportReports(const WriteBatch& batch) override {
    return committer_.Add(batch, /*is_history=*/true);
  }
  absl::Status ImportRecords(const std::vector<ArchivedRecord>& records) override;
  absl::Status ImportTombstones(const std::vector<Tombstone>& tombstones) override;
  absl::Status ImportRemoved(const std::string& source,
                             absl::FunctionRef<absl::Status(RemovedVisitor)> read) override;

 private:
  Cluster& cluster_;
  Ledger& ledger_;
  Blobs& blobs_;
  Committer& committer_;
};

}  // namespace treefall::clickhouse
