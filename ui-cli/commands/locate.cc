#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/str_cat.h"
#include "analysis/lines/line_table.h"
#include "analysis/render/json/json_format.h"
#include "treefall/v1/locate.pb.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/line_filter.h"

namespace treefall::cli {
namespace {

using Json = nlohmann::json;

// Null if it is absent.
const Json& Field(const Json& object, const char* name) {
  static const Json absent;
  const auto found = object.find(name);
  return found == object.end() ? absent : *found;
}

absl::Status Wrong(const Json& object, const char* name, const char* expected) {
  return absl::InvalidArgumentError(absl::StrCat(
      "\"", name, "\" ", object.contains(name) ? "must be " : "is missing; it is ", expected));
}

std::optional<int32_t> AsInteger(const Json& value) {
  if (!value.is_number()) return std::nullopt;
  const auto number = value.get<double>();
  if (number != std::trunc(number) || number < std::numeric_limits<int32_t>::min() ||
      number > std::numeric_limits<int32_t>::max()) {
    return std::nullopt;
  }
  return static_cast<int32_t>(number);
}

// Takes spaces between the digits, as `bytes.hex(" ")` writes them.
std::optional<std::string> AsBytes(const Json& value) {
  if (!value.is_string()) return std::nullopt;
  auto digits = value.get<std::string>();
  std::erase_if(digits, absl::ascii_isspace);
  if (digits.size() % 2 != 0 || !std::ranges::all_of(digits, absl::ascii_isxdigit)) {
    return std::nullopt;
  }
  return absl::HexStringToBytes(digits);
}

absl::Status ReadTable(const Json& object, v1::LineTable& table) {
  // As a number, 3.10 would be 3.1.
  const Json& python = Field(object, "python");
  if (!python.is_string()) return Wrong(object, "python", "a version in quotes, such as \"3.10\"");
  const absl::StatusOr<v1::LineTable::Format> format = LineTableFormatOf(python.get<std::string>());
  if (!format.ok()) return format.status();
  table.set_format(*format);

  const std::optional<int32_t> first_line = AsInteger(Field(object, "first_line"));
  if (!first_line) return Wrong(object, "first_line", "a 32-bit whole number, co_firstlineno");
  table.set_first_line(*first_line);

  const std::optional<std::string> bytes = AsBytes(Field(object, "table"));
  if (!bytes) return Wrong(object, "table", "a string with two hex digits for each byte");
  table.set_table(*bytes);

  if (const Json& given = Field(object, "columns"); !given.is_null()) {
    const std::optional<std::string> columns = AsBytes(given);
    if (!columns) return Wrong(object, "columns", "a string with two hex digits for each byte");
    table.set_draft_columns(*columns);
  }
  return absl::OkStatus();
}

absl::StatusOr<v1::LocateRequest> ParseLocateLine(const std::string& line) {
  const Json object = Json::parse(line, nullptr, /*allow_exceptions=*/false);
  if (!object.is_object()) {
    return absl::InvalidArgumentError(
        "it is not a JSON object; each line must be one, such as "
        R"({"python": "3.10", "first_line": 1, "table": "0401", "offsets": [0, 2]})");
  }
  v1::LocateRequest request;
  if (absl::Status read = ReadTable(object, *request.mutable_table()); !read.ok()) return read;

  const Json& offsets = Field(object, "offsets");
  if (!offsets.is_array() || !std::all_of(offsets.begin(), offsets.end(), [](const Json& offset) {
        return AsInteger(offset).has_value();
      })) {
    return Wrong(object, "offsets", "a list of 32-bit whole numbers, such as [0, 2]");
  }
  for (const Json& offset : offsets) request.add_offsets(*AsInteger(offset));
  return request;
}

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
