#pragma once

#include <cstddef>
#include <filesystem>
#include <map>
#include <span>
#include <string>

#include "absl/status/statusor.h"
#include "daemon/config/address.h"
#include "daemon/config/alert_rules.h"
#include "daemon/config/tls.h"
#include "daemon/service/ingest/pipeline.h"
#include "storage/clickhouse/options.h"

namespace treefall {

struct DaemonSettings {
  std::filesystem::path data;
  std::filesystem::path database;
  ClickHouseOptions cluster;  // With hosts, it is the store, and the two above are not used.
  Address grpc;
  Address http;
  std::string public_url;  // With no slash at its end.
  std::vector<std::string> allowed_hosts;
  Certificate certificate;
  std::string admin_token;
  bool is_insecure = false;
  Retention retention;
  std::vector<alerts::Rule> alerts;
  std::string log_level;
  size_t max_request_bytes = 0;
  size_t ingest_memory_bytes = 0;
  size_t text_cache_bytes = 0;
  PipelineOptions pipeline;
  // It is to ask a daemon with these settings whether it is up, and not to be one.
  bool is_probe = false;
  // It is to copy this data folder or SQLite file into the cluster, and not to serve.
  std::filesystem::path migrate_from;
};

// One row of the table that flags, variables, help and the config file are all made from.
struct Setting {
  const char* name;         // The flag without its dashes, and the key in the file.
  const char* placeholder;  // Null for a switch.
  const char* help;
  const char* fallback;  // Null where the default depends on others, and `help` gives it.
  absl::Status (*apply)(const std::string& text, DaemonSettings& settings);
};

std::span<const Setting> AllSettings();

// A value as the user wrote it, and where, such as "--grpc" or "a.toml:3: grpc".
struct GivenValue {
  std::string text;
  std::string place;
};
using GivenValues = std::map<std::string, GivenValue>;  // By Setting::name.

// $XDG_DATA_HOME/treefall.
absl::StatusOr<std::filesystem::path> DefaultDataFolder();

// What was not given has its default. InvalidArgument, with the place, for a wrong value.
absl::StatusOr<DaemonSettings> MakeSettings(const GivenValues& given);

}  // namespace treefall
