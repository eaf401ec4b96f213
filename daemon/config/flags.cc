// The only file of the daemon that includes CLI11.
#include <unistd.h>

#include <CLI/CLI.hpp>
#include <cstring>
#include <set>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/strip.h"
#include "common/status_macros.h"
#include "common/text/quote.h"
#include "daemon/config/settings.h"

namespace treefall {
namespace {

constexpr char kExamples[] = R"(Examples:
  treefalld
  treefalld --data /var/lib/treefall --max-frames 50000
  treefalld --config /etc/treefall/treefalld.toml
  treefalld --store 'clickhouse://ch-1:8123,ch-2:8123/treefall?cluster=main'

Each flag is also a variable, such as TREEFALLD_MAX_AGE, and a key in the file of --config. A flag
wins over a variable, and that over the file.

Once it serves, it prints "treefalld ready grpc=HOST:PORT http=HOST:PORT".
SIGTERM stops it, and SIGHUP reloads its alerts, certificate and quotas.)";

std::string VariableOf(const std::string& name) {
  return "TREEFALLD_" + absl::AsciiStrToUpper(absl::StrReplaceAll(name, {{"-", "_"}}));
}

// An empty variable counts as unset. An unknown variable gets only a warning, and those that
// Kubernetes sets for a service named treefalld get none.
void AddVariables(const std::vector<std::string>& names, GivenValues& given) {
  std::set<std::string> known;
  for (const std::string& name : names) {
    const std::string variable = VariableOf(name);
    known.insert(variable);
    const char* value = std::getenv(variable.c_str());
    if (value != nullptr && *value != '\0') given.emplace(name, GivenValue{value, variable});
  }
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string variable(*entry, std::strcspn(*entry, "="));
    if (variable.starts_with("TREEFALLD_") && !known.contains(variable) &&
        !variable.starts_with("TREEFALLD_PORT") && !variable.starts_with("TREEFALLD_SERVICE_")) {
      std::fprintf(stderr, "treefalld: warning: the variable %s is no setting\n",
                   Quote(variable).c_str());
    }
  }
}

// An empty `from` means the daemon's own data folder.
absl::Status ChooseMigration(const std::string& from, DaemonSettings& settings) {
  if (!settings.UsesClickHouse()) {
    return absl::InvalidArgumentError(
        "a migration needs a cluster to copy into; give "
        "clickhouse://HOST:PORT/DATABASE?cluster=NAME "
        "in --to, or as `store` in the file of --config");
  }
  absl::string_view path = from;
  if (absl::ConsumePrefix(&path, "sqlite:")) absl::ConsumePrefix(&path, "//");
  settings.migrate_from = path.empty() ? settings.data : std::filesystem::path(std::string(path));
  if (settings.migrate_from.empty()) {
    TREEFALL_ASSIGN(settings.migrate_from, DefaultDataFolder());
  }
  return absl::OkStatus();
}

}  // namespace

absl::StatusOr<std::optional<DaemonSettings>> ReadSettings(int argc, const char* const* argv,
                                                           const SettingValidators& validators) {
  CLI::App app("Treefall's daemon: takes reports, stores them and answers queries.", "treefalld");
  app.footer(kExamples);
  app.set_version_flag("--version", "treefalld " TREEFALL_VERSION);
  app.option_defaults()->take_last();
  GivenValues given;
  std::vector<std::string> names;
  const auto declare = [&](const std::string& name, const char* placeholder,
                           const std::string& help) {
    const std::string flag = "--" + names.emplace_back(name);
    const auto take = [&given, name, flag](const std::string& text) { given[name] = {text, flag}; };
    if (placeholder != nullptr) {
      app.add_option_function<std::string>(flag, take, help)->type_name(placeholder);
    } else {
      app.add_flag_function(
          flag, [take](int64_t count) { take(count > 0 ? "true" : "false"); }, help);
    }
  };
  declare("config", "FILE", "A TOML file with these flags as keys");
  for (const Setting& setting : AllSettings()) {
    const char* fallback = setting.fallback;
    declare(setting.name, setting.placeholder,
            fallback != nullptr ? absl::StrCat(setting.help, " (default: ", fallback, ")")
                                : setting.help);
  }
  declare("alerts", "TOML", R"(Alerts, as in [{webhook = "https://..."}])");
  declare("mail", "TOML", R"(Their mail server, as in {server = "smtps://...", from = "..."})");
  bool is_probe = false;
  app.add_flag("--probe", is_probe,
               "Ask the daemon that has these settings whether it is up, and exit 0 if it is");

  std::string migrate_from;
  const CLI::Option* migrate =
      app.add_option("--migrate-from", migrate_from,
                     "Copy this data folder into the cluster, as `treefall migrate` does")
          ->type_name("DIR");
  bool is_check = false;
  app.add_flag("--check", is_check,
               "Read the whole database, list any damage, and exit 0 if there is none");
  std::string salvage_to;
  const CLI::Option* salvage =
      app.add_option("--salvage", salvage_to,
                     "Copy all that can be read of a damaged database into this new data folder")
          ->type_name("DIR")
          ->excludes("--check");

  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& asked) {
    app.exit(asked);
    return std::nullopt;
  } catch (const CLI::ParseError& error) {
    return absl::InvalidArgumentError(absl::StrCat(error.what(), "; see `treefalld --help`"));
  }
  AddVariables(names, given);
  const std::string file = given["config"].text;
  TREEFALL_ASSIGN(auto alerts, ReadConfig(file, given, validators));
  TREEFALL_ASSIGN(DaemonSettings settings, MakeSettings(given, validators));
  settings.alerts = std::move(alerts);
  settings.is_probe = is_probe;
  settings.is_check = is_check;
  settings.salvage_to = salvage_to;
  if (salvage->count() > 0 && salvage_to.empty())
    return absl::InvalidArgumentError("--salvage needs the name of a new data folder");
  if ((is_check || salvage->count() > 0) && settings.UsesClickHouse()) {
    return absl::InvalidArgumentError(
        "--check and --salvage are for a SQLite store; on ClickHouse, use CHECK TABLE");
  }
  if (migrate->count() > 0) {
    TREEFALL_TRY(ChooseMigration(migrate_from, settings));
  }
  return settings;
}

}  // namespace treefall
