#pragma once

#include <map>
#include <optional>
#include <string_view>
#include <vector>

#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/db/catalog.h"
#include "storage/clickhouse/db/view.h"
#include "storage/ingest_store.h"

namespace treefall::clickhouse {

// Puts patterns and their issues in a draft, in the draft's generation, with the blobs that they
// need. The arguments must outlive it.
class PatternWriter {
 public:
  PatternWriter(Draft& draft, Blobs& blobs)
      : draft_(draft), blobs_(blobs), batch_(blobs, draft.generation()) {}

  BlobBatch& blobs() { return batch_; }

  // Makes the pattern if the project lacks it, and else renews the one that it has. A new issue
  // joins its kin or is news, unless it `is_history`.
  void Keep(const Book& book, const PatternRecord& pattern, bool is_history);

  // Makes or replaces it. Returns the issues that are new, which are not yet anything else.
  std::vector<const IssueRecord*> Put(const Book& book, const PatternRecord& pattern,
                                      PatternFact fact);
  // For one whose blobs are as they were.
  void PutFact(const Book& book, uint64_t key, PatternFact fact);

  // Writes the blobs, and then the draft.
  absl::StatusOr<Snapshot> Commit(Ledger& ledger);

 private:
  bool JoinKin(const Book& book, const IssueRecord& issue);

  Draft& draft_;
  Blobs& blobs_;
  BlobBatch batch_;
  std::map<std::string, std::vector<std::string>> to_renew_;  // By project.
  // By project and IssueFact::kin_hash, once one is needed.
  absl::flat_hash_map<uint64_t, absl::flat_hash_map<uint64_t, std::vector<uint64_t>>> kin_;
};

PatternFact FactOf(const PatternRecord& pattern);
IssueFact FactOf(const IssueRecord& issue);
void PutIssue(Draft& draft, const Book& book, uint64_t id, IssueFact fact);

// The methods of IngestStore that let an upload mend stored reports.

absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(const Book& book, Blobs& blobs,
                                                          std::string_view release,
                                                          int64_t version);

absl::StatusOr<uint64_t> ReplacePatterns(Cluster& cluster, Ledger& ledger, Blobs& blobs,
                                         std::string_view project,
                                         const std::vector<PatternRecord>& patterns, int64_t now);

}  // namespace treefall::clickhouse
