#include <memory>

#include "ui-cli/commands/commands.h"
#include "ui-cli/run/run.h"

namespace treefall::cli {
namespace {

struct RunFlags {
  std::vector<std::string> program;
  std::optional<std::string> release;
  std::optional<std::string> environment;
  std::optional<std::string> spool;
  std::optional<std::string> in_app;
};

absl::StatusOr<int> Run(const RunFlags& flags, const Settings& settings) {
  RunOptions options{.command = flags.program};
  const auto pass_on = [&](const char* variable, const std::optional<std::string>& value) {
    if (value) options.settings.emplace_back(variable, *value);
  };
  pass_on("TREEFALL_SERVER", settings.server);
  pass_on("TREEFALL_TOKEN", settings.token);
  pass_on("TREEFALL_PROJECT", settings.project);
  if (settings.tls) pass_on("TREEFALL_TLS", "1");
  pass_on("TREEFALL_TLS_CA", settings.tls_ca);
  pass_on("TREEFALL_RELEASE", flags.release);
  pass_on("TREEFALL_ENVIRONMENT", flags.environment);
  pass_on("TREEFALL_SPOOL", flags.spool);
  pass_on("TREEFALL_IN_APP", flags.in_app);
  return RunUnderAgent(options);
}

}  // namespace

Command RunCommand() {
  const auto flags = std::make_shared<RunFlags>();
  return {
      .name = "run",
      .summary = "Run an unchanged program under the agent",
      .details =
          "The program keeps its input, output and traceback. Signals are passed on to it, "
          "and treefall exits as it does.",
      .examples = {{"treefall run -- python app.py", "Report what a script does not catch"},
                   {"treefall run -- ./server", "Report a native program's crashes"},
                   {"treefall run --release 1.4.2 --in-app shop -- gunicorn shop.wsgi",
                    "Name the release, and the installed package that is your own"}},
      .flags = {{"--release", "NAME", "The version of the program (TREEFALL_RELEASE)",
                 &flags->release},
                {"--environment", "NAME", "Such as production (TREEFALL_ENVIRONMENT)",
                 &flags->environment},
                {"--spool", "FOLDER", "Where reports wait to be sent (TREEFALL_SPOOL)",
                 &flags->spool},
                {"--in-app", "LIST",
                 "The application's own packages or folders, comma-separated (TREEFALL_IN_APP)",
                 &flags->in_app}},
      .program = &flags->program,
      .run = [flags](const Settings& settings, Console&) { return Run(*flags, settings); },
  };
}

}  // namespace treefall::cli
