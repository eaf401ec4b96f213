// Gives each test its own database on a ClickHouse cluster.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <string>

#include "storage/clickhouse/clickhouse_store.h"
#include "storage/clickhouse/db/cluster.h"
#include "tests/storage/scratch.h"

namespace treefall {

// Returns options for the cluster at the URL in TEST_CLICKHOUSE, with a database named after
// `folder`.
inline ClickHouseOptions OptionsFor(const std::filesystem::path& folder) {
  const char* url = std::getenv("TEST_CLICKHOUSE");
  ClickHouseOptions options;
  if (url == nullptr || !ParseClickHouseUrl(url, options).ok()) {
    throw std::runtime_error(
        "TEST_CLICKHOUSE names no cluster; tests/e2e/test_cluster_store.py sets it");
  }
  options.database = folder.filename();
  return options;
}

inline absl::StatusOr<std::unique_ptr<Store>> OpenCluster(const std::filesystem::path& folder) {
  // Drop the previous test's database, whose tables would keep the nodes' background threads busy.
  static std::string previous;
  const ClickHouseOptions options = OptionsFor(folder);
  if (!previous.empty() && previous != options.database) {
    clickhouse::Cluster cluster(options);
    for (auto& node : cluster.nodes())
      cluster.RunOnNode(node, "DROP DATABASE `" + previous + "`").IgnoreError();
  }
  previous = options.database;
  return ClickHouseStore::Open(options);
}

}  // namespace treefall
