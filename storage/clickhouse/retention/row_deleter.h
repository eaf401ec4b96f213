// Takes rows out of the tables, by mutations, and measures what is left.
#pragma once

#include <functional>
#include <string>

#include "storage/clickhouse/db/view.h"

namespace treefall::clickhouse {

// A mutation rewrites each part that it touches and may take long, so `meanwhile` is called now and
// then. For one thread.
class RowDeleter {
 public:
  RowDeleter(Cluster& cluster, std::function<absl::Status()> while_waiting)
      : cluster_(cluster), while_waiting_(std::move(while_waiting)) {}

  // Each returns once no node that answers has such a row. A condition may have no subquery.
  absl::Status Delete(const std::string& table, const std::string& where);
  // With the rows where `key` is one of `values`, however many those are.
  absl::Status DeleteAmong(const std::string& table, const std::string& key,
                           std::span<const uint64_t> values, const std::string& where);
  // Both rows of each report, but the ids of those that arrived after `ids_received_after` are only
  // marked. In `where`, a report's pattern is kOwnPattern.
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

inline constexpr char kPatternOfRow[] = "bitOr(pattern, owner)";
// So many values keep a mutation under the megabyte that ZooKeeper takes.
inline constexpr size_t kMaxMutationValues = 10'000;

// On the disks of one replica of each shard, without the counts that have been replaced.
absl::StatusOr<uint64_t> UsedBytes(const View& view);

}  // namespace treefall::clickhouse
