// Turns a WriteBatch into rows: its reports, and the patterns that are new.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <vector>

#include "absl/container/flat_hash_set.h"
#include "storage/ingest_store.h"
#include "storage/model/records.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/write/aggregator.h"
#include "storage/sqlite/write/gc_guards.h"

namespace treefall::sqlite {

// Use a PatternWriter within one transaction, so that a rollback cannot leave a stale cache.
class PatternWriter {
 public:
  PatternWriter(Connection& connection, int64_t project, PinnedRows& pins)
      : connection_(connection), project_(project), pins_(pins) {}

  // Creates the pattern of a new report, with no reports yet, and returns its number.
  absl::StatusOr<int64_t> Create(const PatternRecord& pattern, int64_t now);

  // Writes the pattern's row in `patterns`, and returns its number.
  absl::StatusOr<int64_t> InsertRow(const PatternRecord& pattern);
  // Adds the pattern's builds to those that it has.
  absl::Status AddBuilds(int64_t number, const PatternRecord& pattern);
  // Writes the sources, stacks, outline, memberships and indexed names of a pattern. The pattern
  // must have a row in `patterns`, but no outline or memberships. Returns the issues that it
  // created, which have no triage yet.
  absl::StatusOr<std::vector<const IssueRecord*>> WriteContents(int64_t number,
                                                                const PatternRecord& pattern);

  absl::Status WriteCode(const SharedRecord& code);

 private:
  absl::StatusOr<bool> AreStacksStored(const PatternRecord& pattern, const std::string& stacks);
  absl::Status WriteStack(const StackRecord& stack);
  absl::Status WriteFrame(const FrameRecord& frame);
  absl::StatusOr<int64_t> InsertIssue(const IssueRecord& issue);

  Connection& connection_;
  const int64_t project_;
  PinnedRows& pins_;
  absl::flat_hash_set<ContentId> nodes_, frames_, codes_;
};

// It caches nothing beyond its own batch, so a rollback cannot leave a stale cache.
class BatchWriter {
 public:
  // Does the work that needs no database, such as compression. `batch` must outlive this.
  BatchWriter(const WriteBatch& batch, DocumentBuilder& builder);

  // An estimate of how much Write will write.
  size_t bytes() const { return bytes_; }

  // Call this once, inside a transaction. The caller must write `aggregator` in the same
  // transaction.
  absl::Status Write(Connection& connection, PinnedRows& pins, CommitAggregator& aggregator);

  // The outcome for each report. Valid after Write.
  const std::vector<IngestStore::Added>& added() const { return added_; }

 private:
  // The batch's reports of one pattern.
  struct Group {
    const PatternRecord* pattern;
    std::vector<IndexDocument> documents;
    int64_t number = 0;  // The pattern's number, or 0 until it is known.
    std::vector<InsertedReport> stored;
  };

  absl::Status WriteSourcesAndLosses();
  absl::StatusOr<IngestStore::Added> AddReport(const ReportRecord& report, Group& group,
                                               PatternWriter& patterns);
  // Writes the id of a report that is counted and not kept.
  absl::Status WriteTombstone(const ReportRecord& report);
  // Returns whether the report was new.
  absl::StatusOr<bool> WriteReport(const ReportRecord& report, Group& group,
                                   PatternWriter& patterns);

  const WriteBatch& batch_;
  std::vector<std::string> packed_sources_;
  std::vector<Group> groups_;
  std::vector<size_t> group_of_report_;
  size_t bytes_ = 0;

  Connection* connection_ = nullptr;
  PinnedRows* pins_ = nullptr;
  int64_t project_ = 0;
  // The highest id with a tombstone. Agents' ids increase, so a new id seldom needs a lookup.
  std::string last_tombstone_;
  absl::flat_hash_set<std::pair<int64_t, ContentId>> trails_;
  absl::flat_hash_set<ContentId> origins_;
  std::map<int64_t, std::vector<InsertedReport>> counted_;  // By pattern.
  std::vector<IngestStore::Added> added_;
};

}  // namespace treefall::sqlite
