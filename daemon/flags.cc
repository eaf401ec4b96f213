#include "daemon/flags.h"

#include <CLI/CLI.hpp>

#include "absl/strings/str_cat.h"
#include "daemon/config_file.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

constexpr char kExamples[] = R"(Examples:
  treefalld
  treefalld --data /var/lib/treefall --max-frames 50000
  treefalld --config /etc/treefall/treefalld.toml

Once it serves, it prints "treefalld ready grpc=HOST:PORT http=HOST:PORT". SIGTERM stops it.)";

}  // namespace

absl::StatusOr<std::optional<DaemonSettings>> ReadFlags(int argc, const char* const* argv) {
  CLI::App app("Treefall's daemon: takes reports, stores them and answers queries.", "treefalld");
  app.footer(kExamples);
  app.set_version_flag("--version", "treefalld " TREEFALL_VERSION);
  app.option_defaults()->take_last();
  std::string config;
  const CLI::Option* has_config =
      app.add_option("--config", config, "A TOML file with these flags as keys; a flag wins")
          ->type_name("FILE");
  GivenValues given;
  for (const Setting& setting : AllSettings()) {
    const std::string flag = absl::StrCat("--", setting.name);
    std::string help = setting.help;
    if (setting.fallback != nullptr) absl::StrAppend(&help, " (default: ", setting.fallback, ")");
    const auto take = [&given, &setting, flag](const std::string& text) {
      given[setting.name] = {text, flag};
    };
    app.add_option_function<std::string>(flag, take, help)->type_name(setting.placeholder);
  }

  try {
    app.parse(argc, argv);
  } catch (const CLI::Success& asked) {
    app.exit(asked);
    return std::nullopt;
  } catch (const CLI::ParseError& error) {
    return absl::InvalidArgumentError(absl::StrCat(error.what(), "; see `treefalld --help`"));
  }
  Config from_file;
  if (has_config->count() > 0) {
    TREEFALL_ASSIGN(from_file, ReadConfigFile(config));
    given.merge(from_file.values);
  }
  TREEFALL_ASSIGN(DaemonSettings settings, MakeSettings(given));
  settings.alerts = std::move(from_file.alerts);
  return settings;
}

}  // namespace treefall
