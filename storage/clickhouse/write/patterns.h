#pragma once

#include <map>
#include <optional>
#include <string_view>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/ingest_store.h"

namespace treefall::clickhouse {

// Puts patterns and their issues in a draft, in the draft's generation, with the blobs that they
// need. The arguments must outlive it.
class PatternWriter {
 public:
  PatternWriter(Draft& draft, Database& db)
      : draft_(draft), db_(db), batch_(db.blobs, draft.generation()) {}

  BlobBatch& blobs() { return batch_; }

  // Makes the pattern if the project lacks it, and else renews the one that it has. A new issue
  // joins its kin or is news, unless it `is_history`.
  void Ensure(const Project& project, const PatternRecord& pattern, bool is_import);

  // Makes or replaces it. Returns the issues that are new, which are not yet anything else.
  std::vector<const IssueRecord*> Put(const Project& project, const PatternRecord& pattern,
                                      PatternFact fact);
  // For one whose blobs are as they were.
  void PutFact(const Project& project, uint64_t key, PatternFact fact);

  // Writes the blobs, and then the draft.
  absl::StatusOr<Snapshot> Commit();

 private:
  bool MergeAutomatically(const Project& project, const IssueRecord& issue);

  Draft& draft_;
  Database& db_;
  BlobBatch batch_;
  std::map<std::string, std::vector<std::string>> to_renew_;  // By project.
  // By project and IssueFact::kin_hash, once one is needed.
  absl::flat_hash_map<uint64_t, absl::flat_hash_map<uint64_t, std::vector<uint64_t>>>
      by_secondary_key_;
};

PatternFact FactOf(const PatternRecord& pattern);
IssueFact FactOf(const IssueRecord& issue);
void PutIssue(Draft& draft, const Project& project, uint64_t id, IssueFact fact);

// The methods of IngestStore that let an upload mend stored reports.

absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(const Project& project, Blobs& blobs,
                                                          std::string_view release,
                                                          int64_t version);

absl::StatusOr<uint64_t> ReplacePatterns(Database& db, std::string_view project,
                                         const std::vector<PatternRecord>& patterns, int64_t now);

}  // namespace treefall::clickhouse
