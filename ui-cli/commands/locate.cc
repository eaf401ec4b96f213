// `treefall locate`, which decodes CPython line tables offline.

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>
#include <optional>
#include <string>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "analysis/json/reader.h"
#include "analysis/lines/line_table.h"
#include "analysis/render/json/json_format.h"
#include "common/status_macros.h"
#include "treefall/v1/locate.pb.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/line_filter.h"

namespace treefall::cli {
namespace {

// Returns null if the field is absent. Of two fields with one name the last counts, as in Python.
const Json* FindField(const Json& object, const char* name) {
  const Json* found = nullptr;
  for (const Json& item : object.items()) {
    if (item.name() == name) found = &item;
  }
  return found;
}

const Json& Field(const Json& object, const char* name) {
  const Json* found = FindField(object, name);
  return found != nullptr ? *found : object[name];
}

absl::Status BadField(const Json& object, const char* name, const char* expected) {
  const bool is_present = FindField(object, name) != nullptr;
  return absl::InvalidArgumentError(
      absl::StrCat("\"", name, "\" ", is_present ? "must be " : "is missing; it is ", expected));
}

std::optional<int32_t> AsInteger(const Json& value) {
  double number = 0;
  if (value.kind() != Json::Kind::kNumber || !absl::SimpleAtod(value.text(), &number)) {
    return std::nullopt;
  }
  if (number != std::trunc(number) || number < std::numeric_limits<int32_t>::min() ||
      number > std::numeric_limits<int32_t>::max()) {
    return std::nullopt;
  }
  return static_cast<int32_t>(number);
}

// Accepts spaces between the digits, as `bytes.hex(" ")` writes them.
std::optional<std::string> AsBytes(const Json& value) {
  if (value.kind() != Json::Kind::kString) return std::nullopt;
  std::string digits = value.text();
  std::erase_if(digits, absl::ascii_isspace);
  if (digits.size() % 2 != 0 || !std::ranges::all_of(digits, absl::ascii_isxdigit)) {
    return std::nullopt;
  }
  return absl::HexStringToBytes(digits);
}

absl::Status ReadTable(const Json& object, v1::LineTable& table) {
  // As a number, 3.10 would be 3.1.
  const Json& python = Field(object, "python");
  if (python.kind() != Json::Kind::kString)
    return BadField(object, "python", "a version in quotes, such as \"3.10\"");
  TREEFALL_ASSIGN(const v1::LineTable::Format format, LineTableFormatOf(python.text()));
  table.set_format(format);

  const std::optional<int32_t> first_line = AsInteger(Field(object, "first_line"));
  if (!first_line) return BadField(object, "first_line", "a 32-bit whole number, co_firstlineno");
  table.set_first_line(*first_line);

  const std::optional<std::string> bytes = AsBytes(Field(object, "table"));
  if (!bytes) return BadField(object, "table", "a string with two hex digits for each byte");
  table.set_table(*bytes);

  if (const Json& given = Field(object, "columns"); !given.is_null()) {
    const std::optional<std::string> columns = AsBytes(given);
    if (!columns) return BadField(object, "columns", "a string with two hex digits for each byte");
    table.set_draft_columns(*columns);
  }
  return absl::OkStatus();
}

absl::StatusOr<v1::LocateRequest> ParseLocateLine(const std::string& line) {
  const Json object = Json::Parse(line).value_or(Json());
  if (!object.is_object()) {
    return absl::InvalidArgumentError(
        "it is not a JSON object; each line must be one, such as "
        R"({"python": "3.10", "first_line": 1, "table": "0401", "offsets": [0, 2]})");
  }
  v1::LocateRequest request;
  TREEFALL_TRY(ReadTable(object, *request.mutable_table()));

  const Json& offsets = Field(object, "offsets");
  if (offsets.kind() != Json::Kind::kList ||
      !std::ranges::all_of(offsets.items(),
                           [](const Json& item) { return AsInteger(item).has_value(); })) {
    return BadField(object, "offsets", "a list of 32-bit whole numbers, such as [0, 2]");
  }
  for (const Json& offset : offsets.items()) request.add_offsets(*AsInteger(offset));
  return request;
}

absl::StatusOr<std::string> LocateLine(const std::string& line) {
  TREEFALL_ASSIGN(const v1::LocateRequest request, ParseLocateLine(line));
  TREEFALL_ASSIGN(const v1::LocateResponse response, Locate(request));
  return FormatJson(response) + "\n";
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
      .run =
          [json](const Settings&, Console& console) {
            return FilterLines(console, "reading JSON lines; Ctrl-D ends", LocateLine);
          },
  };
}

}  // namespace treefall::cli
