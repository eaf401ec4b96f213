#pragma once

#include <functional>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "absl/status/statusor.h"
#include "ui-cli/command_line/settings.h"
#include "ui-cli/terminal/console.h"

namespace treefall::cli {

inline constexpr int kExitSuccess = 0;
inline constexpr int kExitFailure = 1;
inline constexpr int kExitWrongCall = 2;

// A flag, or the positional arguments, of a command.
struct Flag {
  // "--limit" or "-n,--limit". A name with no dash takes the positional arguments.
  std::string names;
  // What the help calls its value, such as "N". Empty for a switch.
  std::string value;
  std::string help;
  // Where the value goes. A bool is a switch, an int is 0 or more, and a vector needs a value.
  std::variant<bool*, int*, std::optional<std::string>*, std::vector<std::string>*> target;
  // The values that a string may have; empty for any. One that ends in a dot takes a name after it.
  std::vector<std::string> choices;
  // Whether a string must be given.
  bool required = false;

  bool IsPositional() const { return !names.starts_with('-'); }
  bool IsPath() const { return value == "FILE" || value == "FOLDER" || value == "PATH..."; }
};

struct Example {
  std::string command;
  std::string effect;
};

// One subcommand of `treefall`, as data. To add one, write a function that returns it in
// commands/, and list that in commands/commands.h.
struct Command {
  std::string name;
  // One line for the list of commands, and paragraphs for the command's own help.
  std::string summary;
  std::string details;
  std::vector<Example> examples;
  // Their targets must live as long as `run`, which usually owns them.
  std::vector<Flag> flags;
  // Whether it has --server, --token, --project and the flags for TLS.
  bool uses_daemon = true;
  // For a command that runs another: gets every argument after the flags, untouched.
  std::vector<std::string>* program = nullptr;
  // For a command that takes a query: gets every argument that is no flag, joined by spaces.
  std::string* query = nullptr;
  // Returns the exit status. An error is printed by the caller, which then exits 1, or 2 if it
  // blames the query.
  std::function<absl::StatusOr<int>(const Settings&, Console&)> run;
};

}  // namespace treefall::cli
