#pragma once

#include <algorithm>
#include <cstdlib>
#include <filesystem>
#include <string>

#include "storage/clickhouse/clickhouse_store.h"
#include "storage/clickhouse/db/cluster.h"
#include "tests/storage/scratch.h"

namespace treefall {

// The cluster of TEST_CLICKHOUSE, which is a URL, with a database that belongs to a test's folder.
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
  // Tables that nobody uses would keep the nodes' few background threads busy.
  static std::string before;
  const ClickHouseOptions options = OptionsFor(folder);
  if (!before.empty() && before != options.database) {
    clickhouse::Cluster cluster(options);
    for (auto& node : cluster.nodes())
      cluster.Tell(node, "DROP DATABASE `" + before + "`").IgnoreError();
  }
  before = options.database;
  return ClickHouseStore::Open(options);
}

}  // namespace treefall
