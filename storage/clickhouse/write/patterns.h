// Writes patterns and their issues, for new reports and for reprocessing.
#pragma once

#include <map>
#include <optional>
#include <string_view>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/view.h"
#include "storage/ingest_store.h"

namespace treefall::clickhouse {

// Puts patterns and their issues in a draft, in the draft's generation, and writes their blobs.
class PatternWriter {
 public:
  PatternWriter(Draft& draft, Database& db)
      : draft_(draft), db_(db), batch_(db.blobs, draft.generation()) {}

  BlobBatch& blobs() { return batch_; }

  // Creates or renews the pattern. Unless `is_import`, each new issue is either merged by its
  // secondary key or marked to emit an event.
  void Ensure(const Project& project, const PatternRecord& pattern, bool is_import);

  // Creates or replaces the pattern. Returns the new issues, which are unmerged and emit no event.
  std::vector<const IssueRecord*> Put(const Project& project, const PatternRecord& pattern,
                                      PatternFact fact);
  // Writes only the fact, for a pattern whose blobs are unchanged.
  void PutFact(const Project& project, uint64_t key, PatternFact fact);

  // Writes the blobs, and then the draft.
  absl::StatusOr<Snapshot> Commit();

 private:
  bool MergeAutomatically(const Project& project, const IssueRecord& issue);

  Draft& draft_;
  Database& db_;
  BlobBatch batch_;
  std::map<std::string, std::vector<std::string>> to_renew_;  // By project.
  // Issue ids by project and secondary key's hash. A project is loaded when first needed.
  absl::flat_hash_map<uint64_t, absl::flat_hash_map<uint64_t, std::vector<uint64_t>>>
      by_secondary_key_;
};

PatternFact FactOf(const PatternRecord& pattern);
IssueFact FactOf(const IssueRecord& issue);
void PutIssue(Draft& draft, const Project& project, uint64_t id, IssueFact fact);

// The methods of IngestStore that reprocess stored reports after an upload.

absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(const Project& project, Blobs& blobs,
                                                            std::string_view release,
                                                            int64_t version);

absl::StatusOr<uint64_t> ReplacePatterns(Database& db, std::string_view project,
                                         const std::vector<PatternRecord>& patterns, int64_t now);

}  // namespace treefall::clickhouse
