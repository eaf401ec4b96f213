// Adds new reports to the stored counts and to the word index, so that queries need not read them.
#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "storage/model/answers.h"
#include "storage/model/records.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/word_index.h"

namespace treefall::sqlite {

struct Arrival {
  const ReportRecord* report;
  int64_t number;
};

// By hour, host and shape of message. `stored` is in order of arrival, and not empty.
absl::Status CountInPattern(Connection& connection, int64_t pattern,
                            std::span<const Arrival> stored);

// In each of the pattern's issues. It adds `stored` to `of_watching`, under each merge root that
// WatchesReports.
absl::Status CountInIssues(Connection& connection, int64_t pattern, std::span<const Arrival> stored,
                           std::map<int64_t, std::vector<Arrival>>& of_watching);

// The counts and the words of all the reports of one commit. A fleet's batches share few patterns
// within themselves and many between them, so each pattern's rows are written once for them all.
class Rollup {
 public:
  // What they point at must last until Write. Each call has later arrivals than the last.
  void Add(int64_t pattern, std::span<const Arrival> stored, std::span<Passage> passages);

  absl::Status Write(Connection& connection) const;

 private:
  struct Additions {
    std::vector<Arrival> stored;
    std::vector<Passage*> passages;
  };

  // In order, which keeps the writes to each table together.
  std::map<int64_t, Additions> by_pattern_;
};

}  // namespace treefall::sqlite
