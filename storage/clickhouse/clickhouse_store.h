// The entry point of the ClickHouse store.
#pragma once

#include <memory>

#include "absl/status/statusor.h"
#include "storage/archive.h"
#include "storage/clickhouse/db/options.h"
#include "storage/store.h"

namespace treefall {

// A Store that any number of daemons share. docs/reference/cluster.md says what it promises.
class ClickHouseStore : public Store {
 public:
  // Creates or migrates the tables on each node that answers. Returns FailedPrecondition and
  // changes nothing if the nodes do not fit the options, and Unavailable if a whole shard is down.
  static absl::StatusOr<std::unique_ptr<ClickHouseStore>> Open(ClickHouseOptions options);

  virtual Importer& importer() = 0;
  // Whether no node had the tables before Open.
  virtual bool is_new() const = 0;
};

}  // namespace treefall
