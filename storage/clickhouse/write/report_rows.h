// Turns reports into rows of the table `reports`.
#pragma once

#include <mutex>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/status/statusor.h"
#include "storage/model/records.h"

namespace treefall::clickhouse {

// Any thread may use it.
class RowMaker {
 public:
  // For each report, the columns that need nothing of the store.
  absl::StatusOr<std::vector<std::string>> Prepare(const WriteBatch& batch);

 private:
  // Whether a shape is among the first few that the daemon has seen of its leaf.
  bool KeepsShape(uint64_t pattern, const ShapeRecord& shape);

  std::mutex mutex_;
  absl::flat_hash_set<uint64_t> shapes_;
  absl::flat_hash_map<uint64_t, int64_t> shapes_of_leaf_;
};

// What both rows of a report have.
struct RowHead {
  uint64_t project;
  uint64_t pattern;
  std::string_view id;
  int64_t time;
  int64_t received;
  uint64_t arrival;
};

extern const char kReportColumnNames[];

void AppendRows(const RowHead& head, std::string_view prepared, std::string& rows);
// The id alone, of a report that has been removed.
void AppendTombstone(const RowHead& head, std::string& rows);

}  // namespace treefall::clickhouse
