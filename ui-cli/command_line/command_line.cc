// The only file that includes CLI11.
#include "ui-cli/command_line/command_line.h"

#include <CLI/CLI.hpp>
#include <algorithm>

#include "absl/strings/ascii.h"
#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "ui-cli/command_line/help.h"

namespace treefall::cli {
namespace {

std::vector<Flag> SharedFlags(Settings& settings) {
  return {
      {"--server", "ADDRESS", "The daemon's HOST:PORT or URL (TREEFALL_SERVER, or 127.0.0.1:7411)",
       &settings.server},
      {"--token", "TOKEN", "The token to show the daemon (TREEFALL_TOKEN)", &settings.token},
      {"--project", "NAME", "The project (TREEFALL_PROJECT)", &settings.project},
      {"--tls", "", "Connect with TLS, and verify the daemon (TREEFALL_TLS)", &settings.tls},
      {"--tls-ca", "FILE", "The same, trusting only the CA certificates in FILE (TREEFALL_TLS_CA)",
       &settings.tls_ca},
      {"--color",
       "WHEN",
       "auto (on a terminal, unless NO_COLOR is set), always or never",
       &settings.color,
       {"auto", "always", "never"}},
  };
}

void Store(const Flag& flag, const std::string& value) {
  const auto reject = [&](const std::string& expected) {
    throw CLI::ValidationError(absl::StrCat(flag.names.substr(flag.names.rfind(',') + 1), " takes ",
                                            expected, ", not '", value, "'"));
  };
  if (int* const* number = std::get_if<int*>(&flag.target)) {
    if (!absl::SimpleAtoi(value, *number) || **number < 0) reject("a whole number, 0 or more");
    return;
  }
  const auto allows = [&](const std::string& choice) {
    return choice.ends_with('.') ? value.starts_with(choice) && value != choice : value == choice;
  };
  if (!flag.choices.empty() && std::ranges::none_of(flag.choices, allows)) {
    const auto name = [](std::string* out, const std::string& choice) {
      *out += choice.ends_with('.') ? choice + "NAME" : choice;
    };
    reject("one of " + absl::StrJoin(flag.choices, ", ", name));
  }
  *std::get<std::optional<std::string>*>(flag.target) = value;
}

void Declare(const std::vector<Flag>& flags, CLI::App& app) {
  for (const Flag& flag : flags) {
    if (bool* const* on = std::get_if<bool*>(&flag.target)) {
      app.add_flag(flag.names, **on);
    } else if (auto* const* list = std::get_if<std::vector<std::string>*>(&flag.target)) {
      const bool positional = flag.IsPositional();
      app.add_option(flag.names, **list)
          ->required(positional && !flag.value.starts_with('['))
          ->allow_extra_args(positional);
    } else {
      app.add_option_function<std::string>(flag.names,
                                           [flag](const std::string& value) { Store(flag, value); })
          ->type_name(flag.value)
          ->required(flag.required)
          ->take_last();
    }
  }
}

bool TakesValue(const std::string& flag, const CLI::App& app) {
  const CLI::Option* option = app.get_option_no_throw(flag);
  return option != nullptr && option->get_items_expected_max() > 0;
}

// Returns the index of the first argument from `at` on that is neither a flag nor a flag's value.
size_t SkipFlags(const std::vector<std::string>& arguments, size_t at, const CLI::App& app) {
  while (at < arguments.size() && absl::StartsWith(arguments[at], "-") && arguments[at] != "--") {
    at += TakesValue(arguments[at], app) ? 2 : 1;
  }
  return std::min(at, arguments.size());
}

// CLI11 must not see another program's arguments: it would split one such as "[1,2]".
void TakeProgram(std::vector<std::string>& arguments, size_t at,
                 std::vector<std::string>& program) {
  const bool separated = at < arguments.size() && arguments[at] == "--";
  program.assign(arguments.begin() + at + (separated ? 1 : 0), arguments.end());
  arguments.resize(at);
}

// A flag, known or not, is "--name", "-x" or "-n5". Any other "-word" is a negated term.
bool IsFlag(const std::string& argument, const CLI::App& app) {
  if (argument.starts_with("--")) return true;
  if (argument.size() < 2 || argument[0] != '-' || !absl::ascii_isalpha(argument[1])) return false;
  return argument.size() == 2 || (TakesValue(argument.substr(0, 2), app) &&
                                  std::ranges::all_of(argument.substr(2), absl::ascii_isdigit));
}

// CLI11 must not see a query either: it would read "-host:web-1" as -h, and "-noisy" as -n.
std::string TakeQuery(std::vector<std::string>& arguments, size_t at, const CLI::App& app) {
  std::vector<std::string> kept(arguments.begin(), arguments.begin() + at);
  std::vector<std::string> terms;
  for (bool separated = false; at < arguments.size(); ++at) {
    const std::string& argument = arguments[at];
    if (separated || !IsFlag(argument, app)) {
      terms.push_back(argument);
    } else if (argument == "--") {
      separated = true;
    } else {
      kept.push_back(argument);
      if (TakesValue(argument, app) && at + 1 < arguments.size()) kept.push_back(arguments[++at]);
    }
  }
  arguments = std::move(kept);
  return absl::StrJoin(terms, " ");
}

ParseError ParseFailure(const std::string& cause, const Command* command) {
  return {absl::StrCat(cause, "; see `treefall ", command == nullptr ? "" : command->name + " ",
                       "--help`")};
}

}  // namespace

std::vector<Flag> TopFlags(Settings& settings, bool& version) {
  std::vector<Flag> flags = SharedFlags(settings);
  flags.push_back({"--version", "", "Print the version", &version});
  return flags;
}

std::vector<Flag> FlagsOf(const Command& command, Settings& settings) {
  std::vector<Flag> flags = command.flags;
  if (command.uses_daemon) std::ranges::move(SharedFlags(settings), std::back_inserter(flags));
  return flags;
}

ParseResult ParseCommandLine(std::vector<std::string> arguments,
                             const std::vector<Command>& commands, Settings& settings) {
  bool version = false;
  const std::vector<Flag> top_flags = TopFlags(settings, version);
  CLI::App top;
  Declare(top_flags, top);

  const size_t name_at = SkipFlags(arguments, 0, top);
  const Command* command = nullptr;
  std::vector<Flag> flags;
  if (name_at < arguments.size()) {
    const auto named = std::ranges::find(commands, arguments[name_at], &Command::name);
    if (named == commands.end()) {
      return ParseFailure(absl::StrCat("there is no command '", arguments[name_at], "'"), nullptr);
    }
    command = &*named;
    flags = FlagsOf(*command, settings);
    CLI::App& subcommand = *top.add_subcommand(command->name);
    Declare(flags, subcommand);
    if (command->program != nullptr) {
      TakeProgram(arguments, SkipFlags(arguments, name_at + 1, subcommand), *command->program);
    }
    if (command->query != nullptr) *command->query = TakeQuery(arguments, name_at + 1, subcommand);
  }

  try {
    std::ranges::reverse(arguments);  // CLI11 takes them from the back.
    top.parse(arguments);
  } catch (const CLI::CallForHelp&) {
    return InfoText{command == nullptr ? TopHelp(commands, top_flags)
                                       : CommandHelp(*command, flags)};
  } catch (const CLI::ExtrasError&) {
    return ParseFailure("did not expect " + absl::StrJoin(top.remaining(true), " "), command);
  } catch (const CLI::ParseError& error) {
    return ParseFailure(error.what(), command);
  }
  if (version) return InfoText{"treefall " TREEFALL_VERSION "\n"};
  if (command == nullptr) {
    const auto name = [](std::string* out, const Command& each) { *out += each.name; };
    return ParseFailure("name a command: " + absl::StrJoin(commands, ", ", name), nullptr);
  }
  if (command->program != nullptr && command->program->empty()) {
    return ParseFailure("name the program to run", command);
  }
  return command;
}

}  // namespace treefall::cli
