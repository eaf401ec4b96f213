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
  // Makes or migrates its tables on each node that answers. FailedPrecondition, with the nodes
  // untouched, if they do not fit the options; Unavailable if a whole shard is down.
  static absl::StatusOr<std::unique_ptr<ClickHouseStore>> Open(ClickHouseOptions options);

  virtual Importer& importer() = 0;
};

}  // namespace treefall
