// Opens the store that the settings name.
#pragma once

#include <memory>
#include <string>

#include "daemon/config/data_folder.h"
#include "daemon/config/settings.h"
#include "daemon/service/monitoring/metrics.h"
#include "storage/clickhouse/db/options.h"
#include "storage/store.h"

namespace treefall {

struct OpenedStore {
  std::unique_ptr<DataFolderLock> lock;  // Only for SQLite. It must outlive the store.
  std::unique_ptr<Store> store;
  Retention retention;
  std::string description;  // For the log. It says so if the store was just created.
};

// `metrics` must outlive the result.
absl::StatusOr<OpenedStore> OpenStore(const DaemonSettings& settings, Metrics& metrics);

absl::StatusOr<ClickHouseOptions> ClickHouseOptionsOf(const DaemonSettings& settings);

}  // namespace treefall
