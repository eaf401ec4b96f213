// The only file that includes CLI11.
#include "ui-cli/command_line.h"

#include <CLI/CLI.hpp>
#include <algorithm>

#include "absl/strings/match.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "ui-cli/help.h"

namespace treefall::cli {
namespace {

std::vector<Flag> SharedFlags(Settings& settings, bool uses_daemon) {
  if (!uses_daemon) return {};
  return {
      {"--server", "HOST:PORT", "The daemon's gRPC address (TREEFALL_SERVER, or 127.0.0.1:7411)",
       &settings.server},
      {"--token", "TOKEN", "The token to show the daemon (TREEFALL_TOKEN)", &settings.token},
      {"--project", "NAME", "The project (TREEFALL_PROJECT)", &settings.project},
      {"--color",
       "WHEN",
       "auto (on a terminal, unless NO_COLOR is set), always or never",
       &settings.color,
       {"auto", "always", "never"}},
  };
}

void Store(const Flag& flag, const std::string& value) {
  const auto refuse = [&](const std::string& expected) {
    throw CLI::ValidationError(absl::StrCat(flag.names.substr(flag.names.rfind(',') + 1), " takes ",
                                            expected, ", not '", value, "'"));
  };
  if (int* const* number = std::get_if<int*>(&flag.target)) {
    if (!absl::SimpleAtoi(value, *number) || **number < 0) refuse("a whole number, 0 or more");
    return;
  }
  if (!flag.choices.empty() && std::ranges::count(flag.choices, value) == 0) {
    refuse("one of " + absl::StrJoin(flag.choices, ", "));
  }
  *std::get<std::optional<std::string>*>(flag.target) = value;
}

void Declare(const std::vector<Flag>& flags, CLI::App& app) {
  for (const Flag& flag : flags) {
    if (bool* const* on = std::get_if<bool*>(&flag.target)) {
      app.add_flag(flag.names, **on);
    } else if (auto* const* list = std::get_if<std::vector<std::string>*>(&flag.target)) {
      app.add_option(flag.names, **list)->required();
    } else {
      app.add_option_function<std::string>(flag.names,
                                           [flag](const std::string& value) { Store(flag, value); })
          ->type_name(flag.value)
          ->take_last();
    }
  }
}

// The index of the first argument from `at` on that is neither a flag of `app` nor its value.
size_t SkipFlags(const std::vector<std::string>& arguments, size_t at, const CLI::App& app) {
  while (at < arguments.size() && absl::StartsWith(arguments[at], "-") && arguments[at] != "--") {
    const CLI::Option* option = app.get_option_no_throw(arguments[at]);
    at += option != nullptr && option->get_items_expected_max() > 0 ? 2 : 1;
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

WrongCall Wrong(const std::string& cause, const Command* command) {
  return {absl::StrCat(cause, "; see `treefall ", command == nullptr ? "" : command->name + " ",
                       "--help`")};
}

}  // namespace

Request ParseCommandLine(std::vector<std::string> arguments, const std::vector<Command>& commands,
                         Settings& settings) {
  bool version = false;
  std::vector<Flag> top_flags = SharedFlags(settings, true);
  top_flags.push_back({"--version", "", "Print the version", &version});
  CLI::App top;
  Declare(top_flags, top);

  const size_t name_at = SkipFlags(arguments, 0, top);
  const Command* command = nullptr;
  std::vector<Flag> flags;
  if (name_at < arguments.size()) {
    const auto named = std::ranges::find(commands, arguments[name_at], &Command::name);
    if (named == commands.end()) {
      return Wrong(absl::StrCat("there is no command '", arguments[name_at], "'"), nullptr);
    }
    command = &*named;
    flags = command->flags;
    std::ranges::move(SharedFlags(settings, command->uses_daemon), std::back_inserter(flags));
    CLI::App& own = *top.add_subcommand(command->name);
    Declare(flags, own);
    if (command->program != nullptr) {
      TakeProgram(arguments, SkipFlags(arguments, name_at + 1, own), *command->program);
    }
  }

  try {
    std::ranges::reverse(arguments);  // CLI11 takes them from the back.
    top.parse(arguments);
  } catch (const CLI::CallForHelp&) {
    return Answer{command == nullptr ? TopHelp(commands, top_flags) : CommandHelp(*command, flags)};
  } catch (const CLI::ExtrasError&) {
    return Wrong("did not expect " + absl::StrJoin(top.remaining(true), " "), command);
  } catch (const CLI::ParseError& error) {
    return Wrong(error.what(), command);
  }
  if (version) return Answer{"treefall " TREEFALL_VERSION "\n"};
  if (command == nullptr) {
    const auto name = [](std::string* out, const Command& each) { *out += each.name; };
    return Wrong("name a command: " + absl::StrJoin(commands, ", ", name), nullptr);
  }
  if (command->program != nullptr && command->program->empty()) {
    return Wrong("name the program to run", command);
  }
  return command;
}

}  // namespace treefall::cli
