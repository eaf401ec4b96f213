#include <unistd.h>

#include <memory>

#include "absl/strings/str_cat.h"
#include "analysis/lines/line_table.h"
#include "analysis/render/json/json_format.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/locate/input.h"
#include "ui-cli/terminal/line_reader.h"

namespace treefall::cli {
namespace {

absl::StatusOr<v1::LocateResponse> Answer(const std::string& line) {
  const absl::StatusOr<v1::LocateRequest> request = ParseLocateLine(line);
  if (!request.ok()) return request.status();
  return Locate(*request);
}

absl::StatusOr<int> LocateLines(Console& console) {
  if (isatty(STDIN_FILENO) != 0) console.Tell("reading JSON lines; Ctrl-D ends");
  LineReader reader(STDIN_FILENO);
  int exit_status = kExitSuccess;
  while (true) {
    const absl::StatusOr<std::optional<std::string>> line = reader.Next();
    if (!line.ok()) return line.status();
    if (!line->has_value()) return exit_status;
    const absl::StatusOr<v1::LocateResponse> answer = Answer(**line);
    if (!answer.ok()) {
      console.Tell(absl::StrCat("line ", reader.number(), ": ", answer.status().message()));
      exit_status = kExitFailure;
      continue;
    }
    // A tool may wait for this answer before it writes its next line.
    absl::Status written = console.Write(FormatJson(*answer) + "\n");
    written.Update(console.Flush());
    if (!written.ok()) return written;
  }
}

}  // namespace

Command LocateCommand() {
  const auto json = std::make_shared<bool>();
  return {
      .name = "locate",
      .summary = "Decode CPython line tables, offline",
      .details =
          "Reads one JSON object a line on standard input: \"python\" (a version), \"first_line\" "
          "(co_firstlineno), \"table\" (co_linetable in hex; co_lnotab before 3.10), \"offsets\" "
          "(in bytes) and, optionally, \"columns\" (the column table of PEP 657's draft, in hex).\n"
          "\n"
          "Prints a line for each table, with the line, end_line, column and end_column of each "
          "offset, and the start and end of the bytecode on that line. A bad line is named on "
          "standard error, the others are still answered, and the exit status is 1.",
      .examples = {{R"(echo '{"python":"3.10","first_line":1,"table":"0401","offsets":[2]}' |)"
                    "\n    treefall locate",
                    "The line of the second instruction"},
                   {"treefall locate < tables.jsonl", "Many tables"}},
      .flags = {{"--json", "", "Changes nothing: the output is always JSON", json.get()}},
      .uses_daemon = false,
      .run = [json](const Settings&, Console& console) { return LocateLines(console); },
  };
}

}  // namespace treefall::cli
