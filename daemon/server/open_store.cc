#include "daemon/server/open_store.h"

#include "common/status_macros.h"
#include "storage/clickhouse/clickhouse_store.h"
#include "storage/sqlite/sqlite_store.h"

namespace treefall {
namespace {

Retention RetentionOf(const DaemonSettings& settings) {
  return {.max_age_nanos = settings.max_age_nanos,
          .max_bytes = settings.max_disk_bytes,
          .resend_window_nanos = settings.resend_window_nanos,
          .is_max_age_set = settings.is_max_age_set,
          .is_max_bytes_set = settings.is_max_disk_bytes_set};
}

}  // namespace

absl::StatusOr<ClickHouseOptions> ClickHouseOptionsOf(const DaemonSettings& settings) {
  ClickHouseOptions options;
  options.user = settings.clickhouse_user;
  options.password = settings.clickhouse_password;
  options.uses_tls = settings.clickhouse_tls;
  options.ca_certificates = settings.clickhouse_ca;
  TREEFALL_TRY(ParseClickHouseUrl(settings.clickhouse_url, options));
  return options;
}

absl::StatusOr<OpenedStore> OpenStore(const DaemonSettings& settings, Metrics& metrics) {
  const auto on_commit = [&](double seconds) { metrics.commit.Observe(seconds); };
  OpenedStore opened;
  opened.retention = RetentionOf(settings);
  bool is_new = false;
  if (settings.UsesClickHouse()) {
    TREEFALL_ASSIGN(ClickHouseOptions options, ClickHouseOptionsOf(settings));
    options.on_commit = on_commit;
    opened.description = "the database " + options.database + " of the cluster " + options.cluster;
    TREEFALL_ASSIGN(auto cluster, ClickHouseStore::Open(std::move(options)));
    is_new = cluster->is_new();
    opened.store = std::move(cluster);
  } else {
    opened.description = settings.database.string();
    TREEFALL_ASSIGN(opened.lock, DataFolderLock::Take(settings.data));
    std::error_code absent;
    is_new = std::filesystem::file_size(settings.database, absent) == 0 || absent;
    TREEFALL_ASSIGN(opened.store, OpenSqliteStore(settings.database,
                                                  {.on_commit = on_commit, .keeps_reserve = true}));
  }
  if (is_new) {
    opened.description += ", a new, empty store; if you expected earlier reports, check ";
    opened.description += settings.UsesClickHouse() ? "--store" : "--data and its volume";
  }
  return opened;
}

}  // namespace treefall
