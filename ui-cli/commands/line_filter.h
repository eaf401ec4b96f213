// The loop of a command that answers each line of standard input.
#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "ui-cli/command_line/command.h"

namespace treefall::cli {

// Prints `answer` for each non-blank line as soon as the line has arrived, and returns the exit
// status. If `answer` fails, its error is printed and the other lines are still answered. `prompt`
// is shown if standard input is a terminal.
//
// The input may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and its lines may
// end in LF, CRLF or CR.
absl::StatusOr<int> FilterLines(
    Console& console, std::string_view prompt,
    const std::function<absl::StatusOr<std::string>(const std::string& line)>& answer);

}  // namespace treefall::cli
