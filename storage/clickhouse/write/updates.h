// Stores uploads and records as facts, and imports a SQLite store. Where a function takes both a
// Draft and a Project, the Project must have been made from that Draft.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "storage/archive.h"
#include "storage/clickhouse/db/catalog.h"
#include "storage/clickhouse/db/project.h"
#include "storage/clickhouse/write/commit.h"
#include "storage/ingest_store.h"
#include "storage/record_store.h"

namespace treefall::clickhouse {

void AddUploads(Draft& draft, const Project& project, const v1::UploadRequest& request);
std::vector<std::string> AddDebugFiles(Draft& draft, const Project& project,
                                       const std::vector<DebugFile>& files);

// For retention. Stored reports keep the locations that the removed files gave them.
void RemoveUploads(Draft& draft, const Project& project, const std::string& release);
void RemoveDebugFile(Draft& draft, const Project& project, const std::string& build_id);

// Returns the changes that make up a release's version, oldest first.
std::vector<const RevisionFact*> RevisionsOf(const Project& project, std::string_view release);
// Returns the pattern's `uploads`, advanced past the revisions that cannot affect the pattern.
int64_t VersionOf(const PatternFact& pattern, const std::vector<const RevisionFact*>& revisions);

ReleaseUploads GetUploads(const Project& project, std::string_view release);

// The methods of RecordStore. Schema version 1 kept tokens and settings as facts of their own
// kinds. Those facts are never erased, because a daemon of version 1 that is still running would
// treat a store with no tokens as open to everyone.

std::optional<std::string> GetRecord(const Catalog& catalog, const RecordId& id);
void PutRecord(Draft& draft, const Record& record);
void DeleteRecord(Draft& draft, const RecordId& id);
std::vector<Record> ListRecords(const Catalog& catalog, const std::string& kind,
                                const std::string& project);

// Writes the record if `rank` is higher than the stored one. A change that was made in the cluster
// has a time as its rank, which is far above the version of any record from SQLite.
void ImportRecord(Draft& draft, const Record& record, uint64_t rank);

// Copies the tokens of version 1 into records, where those are missing or older.
void UpgradeTokens(Draft& draft);

class ClusterImporter final : public Importer {
 public:
  ClusterImporter(Database& db, Committer& committer) : db_(db), committer_(committer) {}

  absl::StatusOr<uint64_t> RemovalCount() override;
  absl::Status ImportProject(const ArchivedProject& archived) override;
  absl::StatusOr<std::vector<IngestStore::Added>> ImportReports(const WriteBatch& batch) override {
    return committer_.Add(batch, /*is_import=*/true);
  }
  absl::Status ImportRecords(const std::vector<ArchivedRecord>& records) override;
  absl::Status ImportTombstones(const std::vector<Tombstone>& tombstones) override;
  absl::Status ImportRemoved(const std::string& source,
                             absl::FunctionRef<absl::Status(RemovedVisitor)> read) override;

 private:
  Database& db_;
  Committer& committer_;
};

}  // namespace treefall::clickhouse
