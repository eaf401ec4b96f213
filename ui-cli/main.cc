#include <variant>

#include "ui-cli/client/client.h"
#include "ui-cli/command_line/command_line.h"
#include "ui-cli/command_line/help.h"
#include "ui-cli/commands/commands.h"

namespace treefall::cli {
namespace {

constexpr int kWidthOfAPipe = 100;

absl::StatusOr<int> Run(const Command& command, const Settings& settings, Console& console) {
  absl::StatusOr<int> result = command.run(settings, console);
  const std::optional<v1::QueryError> term = BlamedTerm(result.status());
  if (!term || command.query == nullptr) return result;
  const int width = console.width() == 0 ? kWidthOfAPipe : console.width();
  console.Tell(std::string(result.status().message()), MarkTerm(*command.query, *term, width));
  return kExitWrongCall;
}

absl::StatusOr<int> Serve(const Request& request, const Settings& settings, Console& console) {
  if (const auto* wrong = std::get_if<WrongCall>(&request)) {
    console.Tell(wrong->message);
    return kExitWrongCall;
  }
  if (const auto* answer = std::get_if<Answer>(&request)) {
    if (absl::Status written = console.Write(answer->text); !written.ok()) return written;
    return kExitSuccess;
  }
  return Run(*std::get<const Command*>(request), settings, console);
}

int Main(std::vector<std::string> arguments) {
  const std::vector<Command> commands = AllCommands();
  Settings settings;
  const Request request = ParseCommandLine(std::move(arguments), commands, settings);
  Console console(settings.color.value_or("auto"));
  absl::StatusOr<int> result = Serve(request, settings, console);
  if (absl::Status flushed = console.Flush(); !flushed.ok()) result = flushed;
  if (console.ReaderLeft()) return kExitSuccess;
  if (result.ok()) return *result;
  console.Tell(std::string(result.status().message()));
  return kExitFailure;
}

}  // namespace
}  // namespace treefall::cli

int main(int argc, char** argv) { return treefall::cli::Main({argv + 1, argv + argc}); }
