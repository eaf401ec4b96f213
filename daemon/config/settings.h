// The daemon's settings as plain values. daemon/server maps them to the options of each part.
#pragma once

#include <cstddef>
#include <filesystem>
#include <map>
#include <optional>
#include <span>
#include <string>

#include "absl/status/statusor.h"
#include "daemon/config/address.h"
#include "daemon/config/alert_rules.h"

namespace treefall {

struct Quota {
  double reports = 0;  // 0 for no limit.
  int seconds = 1;
};

// Most fields have the name of their flag. The table in settings.cc has the help and the defaults.
struct DaemonSettings {
  bool UsesClickHouse() const { return !clickhouse_url.empty(); }

  // Each setting's text as it was given, or its default, by name. A reload compares them.
  std::map<std::string, std::string> texts;

  // These two are used only with SQLite.
  std::filesystem::path data;
  std::filesystem::path database;
  std::string clickhouse_url;
  std::string clickhouse_user;
  std::string clickhouse_password;
  bool clickhouse_tls = false;
  std::string clickhouse_ca;  // In PEM.

  Address grpc;
  Address http;
  std::string public_url;  // Without a trailing slash.
  std::vector<std::string> allowed_hosts;
  Certificate certificate;
  std::string admin_token;
  bool is_insecure = false;
  int64_t http_idle_nanos = 0, shutdown_delay_nanos = 0;
  std::string log_level;
  std::vector<std::string> secrets, not_secrets;
  std::vector<alerts::Rule> alerts;

  // 0 means no limit.
  int64_t max_age_nanos = 0, resend_window_nanos = 0;
  uint64_t max_disk_bytes = 0, max_upload_bytes = 0;
  // Whether the user set the limit, as opposed to its having the default.
  bool is_max_age_set = false, is_max_disk_bytes_set = false;
  std::map<std::string, Quota> quotas;  // By project. The empty name has the default.

  size_t max_request_bytes = 0, max_json_depth = 0, max_exceptions = 0, max_frames = 0;
  size_t max_message_bytes = 0, max_local_bytes = 0, max_source_bytes = 0;
  size_t ingest_memory_bytes = 0, cache_bytes = 0, text_cache_bytes = 0;

  // Instead of serving, check whether a daemon with these settings is up.
  bool is_probe = false;
  // Instead of serving, copy this data folder or SQLite file into the cluster.
  std::filesystem::path migrate_from;
  // Instead of serving, look for damage in the database.
  bool is_check = false;
  // Instead of serving, copy what can be read of the database into this new data folder.
  std::filesystem::path salvage_to;
};

// Checks for the values whose syntax belongs to another layer.
struct SettingValidators {
  absl::Status (*clickhouse_url)(const std::string& url);
  absl::Status (*query)(const std::string& query);
};

// Reads the flags, the environment and the file of --config, in that order of precedence. Returns
// nothing if it has printed --help or --version. Fails with InvalidArgument. Defined in flags.cc.
absl::StatusOr<std::optional<DaemonSettings>> ReadSettings(int argc, const char* const* argv,
                                                           const SettingValidators& validators);

// The rest is for the files of this folder.

// One row of the table from which the flags, variables, help and config keys are all derived.
struct Setting {
  const char* name;         // The flag without its dashes, and the key in the file.
  const char* placeholder;  // Null for a switch.
  const char* help;
  const char* fallback;  // Null if there is no fixed default.
  absl::Status (*apply)(const std::string& text, DaemonSettings& settings);
};

std::span<const Setting> AllSettings();

// A value as the user wrote it, and its place for errors, such as "--grpc" or "a.toml:3: grpc".
struct GivenValue {
  std::string text;
  std::string place;
};
using GivenValues = std::map<std::string, GivenValue>;  // By Setting::name.

// $XDG_DATA_HOME/treefall.
absl::StatusOr<std::filesystem::path> DefaultDataFolder();

// Reads a UTF-8 file of at most 1 MiB.
absl::StatusOr<std::string> ReadTextFile(const std::string& file);

// Adds to `given` the values that it lacks from the TOML `file`, if that is not empty, and returns
// the alert rules. Errors are InvalidArgument, and name the line. Defined in config_file.cc.
absl::StatusOr<std::vector<alerts::Rule>> ReadConfig(const std::string& file, GivenValues& given,
                                                     const SettingValidators& validators);

// Applies `given` over the defaults. A wrong value is InvalidArgument, and names its place.
absl::StatusOr<DaemonSettings> MakeSettings(const GivenValues& given,
                                            const SettingValidators& validators);

}  // namespace treefall
