// Adds new reports to the stored counts and to the word index, so that queries need not read them.
#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "storage/model/records.h"
#include "storage/model/responses.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/word_index.h"

namespace treefall::sqlite {

struct InsertedReport {
  const ReportRecord* report;
  int64_t arrival;
  // If not, it is counted as removed, and `arrival` is that of the last report in the store.
  bool is_kept = true;
};

// Counts reports of one pattern that are removed, or that were never kept.
class RemovedCounts {
 public:
  // A `time` after `minutes_after` is also counted by the minute.
  void Add(int64_t time, int64_t reports, int64_t minutes_after);

  int64_t reports() const { return reports_; }
  absl::Status WriteMinutes(Connection& connection, int64_t pattern) const;

 private:
  struct Minute {
    int64_t time = 0;
    int64_t reports = 0;
  };

  int64_t reports_ = 0;
  std::map<int64_t, Minute> minutes_;
};

// Collects the counts and words of all the reports in one commit. Batches from many hosts tend to
// repeat each other's patterns, so this writes each pattern's rows once per commit, not per batch.
class CommitAggregator {
 public:
  // The reports and documents must stay valid until Write. Calls must be in order of arrival.
  void Add(int64_t pattern, std::span<const InsertedReport> stored,
           std::span<IndexDocument> documents);

  absl::Status Write(Connection& connection) const;
  // Writes only the patterns' counts and words, for reports that are not new to the project.
  absl::Status WritePatterns(Connection& connection) const;

 private:
  struct Additions {
    std::vector<InsertedReport> stored;
    std::vector<IndexDocument*> documents;
  };

  // Sorted, which keeps the writes to each table close together.
  std::map<int64_t, Additions> by_pattern_;
};

}  // namespace treefall::sqlite
