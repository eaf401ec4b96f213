#pragma once

#include <span>
#include <string>
#include <vector>

#include "storage/clickhouse/db/cluster.h"

namespace treefall::clickhouse {

// One statement for one node. $db is its database, $cluster the cluster's name in quotes, and
// $engine(TABLE, KIND[, COLUMN]) a kind of MergeTree, replicated if the URL says so.
using Migration = std::vector<std::string>;

// Migration N takes a node from version N to N + 1. A released one never changes. Each statement
// must do no harm when it is run twice, or by two daemons at once.
std::span<const Migration> Migrations();

// Runs the migrations that each node lacks, on those that answer. FailedPrecondition, with the node
// untouched, if its database is another program's or a newer Treefall's, or does not fit the URL.
absl::Status Migrate(Cluster& cluster, std::span<const Migration> migrations);

// FailedPrecondition if ClickHouse would send each insert to every replica, which then also copy it
// to each other. No table of ClickHouse says so, and this finds out by trying, where it can write.
absl::Status CheckReplication(Cluster& cluster);

}  // namespace treefall::clickhouse
