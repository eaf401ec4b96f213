// The entry point of `treefall`: parses the command line, runs the command, and prints its error.
#include <variant>

#include "common/status_macros.h"
#include "ui-cli/client/client.h"
#include "ui-cli/command_line/command_line.h"
#include "ui-cli/command_line/help.h"
#include "ui-cli/commands/commands.h"

namespace treefall::cli {
namespace {

constexpr int kDefaultPipeWidth = 100;

absl::StatusOr<int> Run(const Command& command, const Settings& settings, Console& console) {
  absl::StatusOr<int> result = command.run(settings, console);
  const std::optional<v1::QueryError> term = BlamedTerm(result.status());
  if (!term || command.query == nullptr) return result;
  const int width = console.width() == 0 ? kDefaultPipeWidth : console.width();
  console.PrintMessage(std::string(result.status().message()),
                       MarkTerm(*command.query, *term, width));
  return kExitUsageError;
}

absl::StatusOr<int> Dispatch(const ParseResult& parsed, const Settings& settings,
                             Console& console) {
  if (const auto* error = std::get_if<ParseError>(&parsed)) {
    return UsageError(console, error->message);
  }
  if (const auto* info = std::get_if<InfoText>(&parsed)) {
    TREEFALL_TRY(console.Write(info->text));
    return kExitSuccess;
  }
  return Run(*std::get<const Command*>(parsed), settings, console);
}

int Main(std::vector<std::string> arguments) {
  const std::vector<Command> commands = AllCommands();
  Settings settings;
  const ParseResult parsed = ParseCommandLine(std::move(arguments), commands, settings);
  Console console(settings.color.value_or("auto"));
  absl::StatusOr<int> result = Dispatch(parsed, settings, console);
  if (absl::Status flushed = console.Flush(); !flushed.ok()) result = flushed;
  if (console.hit_broken_pipe()) return kExitSuccess;
  if (result.ok()) return *result;
  console.PrintMessage(std::string(result.status().message()));
  return kExitFailure;
}

}  // namespace
}  // namespace treefall::cli

int main(int argc, char** argv) { return treefall::cli::Main({argv + 1, argv + argc}); }
