#include <unistd.h>

#include <memory>

#include "absl/strings/str_cat.h"
#include "analysis/json/writer.h"
#include "analysis/remap/trace.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/remap/input.h"
#include "ui-cli/remap/methods.h"
#include "ui-cli/terminal/line_reader.h"

namespace treefall::cli {
namespace {

constexpr int kPositionCells = 16;

struct Options {
  std::optional<std::string> generated;
  std::optional<std::string> source;
  std::vector<std::string> maps;
  std::optional<std::string> method;
  bool json = false;
};

// Null if the flags go together.
const char* Misuse(const Options& options) {
  if (options.source && !options.maps.empty()) return "give --source or --map, not both";
  if (options.source && !options.generated) return "--source needs --generated";
  if (options.method && !options.source) return "--method needs --generated and --source";
  if (!options.generated && options.maps.empty()) return "give --generated and --source, or --map";
  return nullptr;
}

absl::StatusOr<RemapMethod> Prepare(const Options& options) {
  if (!options.maps.empty()) return ByMaps(options.maps);
  const std::string generated = options.generated.value_or("");
  if (!options.source) return ByOwnMap(generated);
  return (options.method == "window" ? ByWindows : ByTokens)(generated, *options.source);
}

std::string AsJson(const std::optional<Origin>& found, std::string_view method) {
  const Origin origin = found.value_or(Origin{.confidence = 0});
  JsonWriter json;
  const auto text = [&](std::string_view key, const std::optional<std::string>& value) {
    value ? json.Key(key).Text(*value) : json.Key(key).Null();
  };
  const auto number = [&](std::string_view key, std::optional<int32_t> value) {
    json.Key(key).NumberIf(value.has_value(), value.value_or(0));
  };
  json.BeginObject();
  text("file", origin.file);
  json.Key("line").NumberIf(found.has_value(), origin.span.line);
  number("column", origin.span.column);
  number("end_line", origin.span.end_line);
  number("end_column", origin.span.end_column);
  text("name", origin.name);
  json.Key("method").Text(method);
  json.Key("confidence").Fraction(origin.confidence);
  json.Key("ignored").Bool(origin.ignored);
  json.EndObject();
  return std::move(json).Finish() + "\n";
}

std::string AsText(const TextSpan& asked, const std::optional<Origin>& found,
                   std::string_view method, bool color) {
  TextLine line(Style::kFaint, FormatPosition(asked) + " ");
  line.PadTo(kPositionCells);
  if (found) {
    line.Add(Style::kAccent, found->file.value_or("(unnamed source)"));
    line.Add(Style::kAccent, ":" + FormatPosition(found->span));
    if (found->name) line.Add(Style::kStrong, "  " + *found->name);
    line.Add(Style::kFaint, absl::StrCat("  (", std::string(method), ", ",
                                         static_cast<int>(100 * found->confidence), "%",
                                         found->ignored ? ", ignored)" : ")"));
    if (found->confidence < kLeastConfidence) line.Add(Style::kWarning, "  unsure");
  } else {
    line.Add(Style::kWarning, "nothing maps here");
  }
  std::string text;
  line.Print(color, text);
  return text;
}

absl::StatusOr<int> Remap(const Options& options, Console& console) {
  if (const char* misuse = Misuse(options)) {
    console.Tell(absl::StrCat(misuse, "; see `treefall remap --help`"));
    return kExitWrongCall;
  }
  const absl::StatusOr<RemapMethod> method = Prepare(options);
  if (!method.ok()) return method.status();
  if (isatty(STDIN_FILENO) != 0) console.Tell("reading positions, such as 12:4; Ctrl-D ends");
  LineReader reader(STDIN_FILENO);
  int exit_status = kExitSuccess;
  while (true) {
    const absl::StatusOr<std::optional<std::string>> line = reader.Next();
    if (!line.ok()) return line.status();
    if (!line->has_value()) return exit_status;
    const absl::StatusOr<TextSpan> span = ParsePosition(**line);
    if (!span.ok()) {
      console.Tell(absl::StrCat("line ", reader.number(), ": ", span.status().message()));
      exit_status = kExitFailure;
      continue;
    }
    const std::optional<Origin> found = method->find(*span);
    // A tool may wait for this answer before it writes its next line.
    absl::Status written =
        console.Write(options.json ? AsJson(found, method->name)
                                   : AsText(*span, found, method->name, console.color()));
    written.Update(console.Flush());
    if (!written.ok()) return written;
  }
}

}  // namespace

Command RemapCommand() {
  const auto options = std::make_shared<Options>();
  return {
      .name = "remap",
      .summary = "Find where places in generated code came from, offline",
      .details =
          "Reads LINE, LINE:COL or LINE:COL-END_LINE:END_COL, one a line, on standard input, and "
          "prints the author's place for each, with the chance that its line is right. Lines count "
          "from 1 and columns from 0: in UTF-16 units with a map, and in UTF-8 bytes without.\n"
          "\n"
          "With --source it aligns the tokens of the two files, in any language. With --generated "
          "alone it follows that file's sourceMappingURL comment. An invalid map is refused whole. "
          "A bad position is named on standard error, the others are still answered, and the exit "
          "status is 1.",
      .examples = {{"echo 31:8-31:40 | treefall remap --generated page.py --source page.mako",
                    "With no map"},
                   {"echo 1:2041 | treefall remap --map app.min.js.map --map app.js.map",
                    "Through two maps"}},
      .flags = {{"--generated", "FILE", "The code that ran", &options->generated},
                {"--source", "FILE", "What it was made from", &options->source},
                {"--map", "FILE", "A source map; repeat it for a chain, the last one made first",
                 &options->maps},
                {"--method",
                 "NAME",
                 "tokens, or window for the classic method, as a baseline",
                 &options->method,
                 {"tokens", "window"}},
                {"--json", "", "Print one JSON object a position", &options->json}},
      .uses_daemon = false,
      .run = [options](const Settings&, Console& console) { return Remap(*options, console); },
  };
}

}  // namespace treefall::cli
