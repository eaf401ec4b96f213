// `treefall migrate`, which copies a SQLite store into ClickHouse.
#include <unistd.h>

#include <cstring>
#include <filesystem>
#include <memory>

#include "ui-cli/commands/commands.h"

namespace treefall::cli {
namespace {

struct MigrateOptions {
  std::optional<std::string> from, to, config;
};

// treefalld does the work, because it links both stores and reads their settings.
absl::StatusOr<int> RunMigrate(const MigrateOptions& options) {
  std::error_code error;
  const std::string daemon =
      std::filesystem::read_symlink("/proc/self/exe", error).replace_filename("treefalld");
  std::vector<std::string> words = {daemon, "--migrate-from", options.from.value_or("")};
  if (options.to) words.push_back("--store=" + *options.to);
  if (options.config) words.push_back("--config=" + *options.config);
  std::vector<char*> arguments(words.size() + 1);
  for (size_t i = 0; i < words.size(); ++i) arguments[i] = words[i].data();
  execv(daemon.c_str(), arguments.data());
  return absl::FailedPreconditionError("cannot run " + daemon + " (" + std::strerror(errno) + ")");
}

}  // namespace

Command MigrateCommand() {
  const auto options = std::make_shared<MigrateOptions>();
  return {
      .name = "migrate",
      .summary = "Copy a SQLite store into a ClickHouse cluster",
      .details =
          "It copies reports, counts, triage, uploads, tokens and projects' numbers, and then "
          "checks the counts. Stop the daemon that has the folder first, or copy from a backup. "
          "Daemons "
          "on the cluster may be serving.\n\n"
          "If it is cut short, run it again: it goes on from where it was. Credentials and TLS are "
          "the daemon's settings, from --config or from TREEFALLD_CLICKHOUSE_USER and the like.",
      .examples = {{"treefall migrate --from /var/lib/treefall --to "
                    "'clickhouse://ch:8123/treefall?cluster=main'",
                    "From a data folder"},
                   {"treefall migrate --from backup.db --config treefalld.toml",
                    "To the store of a config file"}},
      .flags = {{"--from", "FILE",
                 "A data folder, or a database in one file (default: the daemon's folder)",
                 &options->from},
                {"--to", "URL", "The cluster, as treefalld --store takes it", &options->to},
                {"--config", "FILE", "A config file of treefalld", &options->config}},
      .uses_daemon = false,
      .run = [options](const Settings&, Console&) { return RunMigrate(*options); },
  };
}

}  // namespace treefall::cli
