// Deletes rows by mutations, and measures the space that the tables use.
#pragma once

#include <functional>
#include <string>

#include "storage/clickhouse/db/view.h"

namespace treefall::clickhouse {

// A mutation may take long, so `while_waiting` is called periodically. Not thread-safe.
class RowDeleter {
 public:
  RowDeleter(Cluster& cluster, std::function<absl::Status()> while_waiting)
      : cluster_(cluster), while_waiting_(std::move(while_waiting)) {}

  // Each returns once no reachable node has a matching row. Conditions must not have subqueries.
  absl::Status Delete(const std::string& table, const std::string& where);
  // Deletes the matching rows whose `key` is among `values`, which may be of any number.
  absl::Status DeleteAmong(const std::string& table, const std::string& key,
                           std::span<const uint64_t> values, const std::string& where);
  // Deletes both rows of each report, except that id rows received after `ids_received_after` are
  // only marked `is_gone`. `where` must use kPatternOfRow for a report's pattern.
  absl::Status DeleteReports(const std::string& where, int64_t ids_received_after);

  // Drops the versions that later ones have replaced.
  absl::Status Merge(const std::string& table);

 private:
  bool PinsLastParts(const Cluster::Node& node) const {
    return node.is_old && cluster_.has_quorum();
  }
  absl::Status UnpinLastParts(Cluster::Node& node, const std::string& table);
  absl::Status Mutate(const std::string& table, const std::string& commands,
                      const std::string& unfinished);

  Cluster& cluster_;
  const std::function<absl::Status()> while_waiting_;
};

inline constexpr char kPatternOfRow[] = "if(pattern = 0, owner, pattern)";
// This limit keeps a mutation under the megabyte that ZooKeeper accepts.
inline constexpr size_t kMaxMutationValues = 10'000;

// Returns the bytes on disk of one replica of each shard, without counts that have been replaced.
absl::StatusOr<uint64_t> UsedBytes(const View& view);

}  // namespace treefall::clickhouse
