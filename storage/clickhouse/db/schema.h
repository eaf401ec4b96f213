// Creates, migrates and checks the cluster's tables.
#pragma once

#include <span>
#include <string>
#include <vector>

#include "storage/clickhouse/db/cluster.h"

namespace treefall::clickhouse {

// Statements to run on each node. In them, $db is the database, $name is its name in quotes,
// $cluster is the cluster's name in quotes, and $engine(TABLE, KIND[, COLUMN]) is a kind of
// MergeTree, which is replicated if the URL says so.
using Migration = std::vector<std::string>;

// Migration N takes a node from version N to N + 1. Never change a released migration. Each
// statement must be safe to run twice, or from two daemons at once.
std::span<const Migration> Migrations();

// Runs the missing migrations on each node that answers. Returns FailedPrecondition and changes
// nothing if a database belongs to another program or a newer Treefall, or does not fit the URL.
absl::Status Migrate(Cluster& cluster, std::span<const Migration> migrations);

// Returns FailedPrecondition if ClickHouse sends each insert to every replica, which would store
// rows twice. No system table shows that setting, so this tests it by inserting into `probes`.
absl::Status CheckReplication(Cluster& cluster);

}  // namespace treefall::clickhouse
