#include <unistd.h>

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "analysis/json/writer.h"
#include "analysis/remap/maps/map_urls.h"
#include "analysis/remap/maps/source_map.h"
#include "analysis/remap/text_span.h"
#include "analysis/remap/tokens/alignment.h"
#include "analysis/remap/tokens/window_method.h"
#include "analysis/remap/trace.h"
#include "common/text/unicode.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/line_filter.h"
#include "ui-cli/upload/text.h"

namespace treefall::cli {
namespace {

constexpr size_t kLongestQuote = 40;
// Code may hold a stray NUL. With more than one in this many bytes, it is not text.
constexpr size_t kBytesForEachNul = 16;

std::string_view Trimmed(std::string_view text) {
  while (!text.empty() && absl::ascii_isspace(text.front())) text.remove_prefix(1);
  while (!text.empty() && absl::ascii_isspace(text.back())) text.remove_suffix(1);
  return text;
}

bool IsMostlyUtf8(std::string_view text) {
  int64_t lead = 0;
  while (!text.empty()) {
    const DecodedChar next = DecodeChar(text);
    lead += IsStrayByte(next.code) ? -1 : next.bytes > 1 ? 1 : 0;
    text.remove_prefix(next.bytes);
  }
  return lead >= 0;
}

absl::StatusOr<std::string> ReadAs(const std::string& path, Encoding encoding) {
  std::string text;
  absl::Status read = ReadChunks(path, encoding, [&](const v1::Source& chunk) {
    text += chunk.text();
    const size_t most_nuls = 1 + chunk.text().size() / kBytesForEachNul;
    if (std::cmp_less_equal(std::ranges::count(chunk.text(), '\0'), most_nuls)) {
      return absl::OkStatus();
    }
    return absl::InvalidArgumentError(
        absl::StrCat(path, " is not text, or is UTF-16 with no byte-order mark; save it as UTF-8"));
  });
  if (!read.ok()) return read;
  return text;
}

absl::StatusOr<TextSpan> ParsePosition(std::string_view text) {
  text = Trimmed(text);
  const auto refuse = [&](const char* cause) {
    return absl::InvalidArgumentError(absl::StrCat("'", std::string(text.substr(0, kLongestQuote)),
                                                   text.size() > kLongestQuote ? "...' " : "' ",
                                                   cause));
  };
  constexpr const char* kMalformed =
      "is not a position; write LINE, LINE:COL or LINE:COL-END_LINE:END_COL";
  constexpr std::string_view kSeparators = ":-:";
  std::vector<int32_t> numbers;
  for (std::string_view rest = text;; rest.remove_prefix(1)) {
    if (rest.empty() || !absl::ascii_isdigit(rest.front())) return refuse(kMalformed);
    const auto [end, error] = std::from_chars(rest.begin(), rest.end(), numbers.emplace_back());
    if (error != std::errc()) return refuse("has a number over 2147483647");
    rest.remove_prefix(end - rest.begin());
    if (rest.empty()) break;
    if (numbers.size() > kSeparators.size() || rest.front() != kSeparators[numbers.size() - 1]) {
      return refuse(kMalformed);
    }
  }
  if (numbers.size() == 3) return refuse(kMalformed);
  if (numbers[0] == 0) return refuse("names line 0; lines count from 1, and columns from 0");
  if (numbers.size() == 1) return TextSpan{numbers[0]};
  if (numbers.size() == 2) return TextSpan{numbers[0], numbers[1]};
  if (std::pair(numbers[2], numbers[3]) < std::pair(numbers[0], numbers[1])) {
    return refuse("ends before it starts");
  }
  return TextSpan{numbers[0], numbers[1], numbers[2], numbers[3]};
}

std::string FormatPosition(const TextSpan& span) {
  std::string text = absl::StrCat(span.line);
  if (!span.column) return text;
  absl::StrAppend(&text, ":", *span.column);
  if (span.end_line && span.end_column) {
    absl::StrAppend(&text, "-", *span.end_line, ":", *span.end_column);
  }
  return text;
}

absl::StatusOr<std::string> ReadWholeText(const std::string& path) {
  std::error_code unknown;
  const absl::StatusOr<Encoding> encoding =
      std::filesystem::is_regular_file(path, unknown) ? DetectEncoding(path) : Encoding::kUtf8;
  if (!encoding.ok()) return encoding.status();
  if (*encoding == Encoding::kLatin1) {
    // One stray byte must not move every column of a file that is otherwise UTF-8.
    absl::StatusOr<std::string> bytes = ReadAs(path, Encoding::kUtf8);
    if (!bytes.ok() || IsMostlyUtf8(*bytes)) return bytes;
  }
  return ReadAs(path, *encoding);
}

struct Origin {
  std::optional<std::string> file;  // A map may leave its source unnamed.
  TextSpan span;
  std::optional<std::string> name;
  double confidence = 1;
  bool ignored = false;  // A map says that the file is not the application's own.
};

struct RemapMethod {
  std::string_view name;
  // Nothing where nothing maps.
  std::function<std::optional<Origin>(const TextSpan&)> find;
};

template <typename Aligner>
absl::StatusOr<RemapMethod> ByAligning(std::string_view name, const std::string& generated,
                                       const std::string& source) {
  const absl::StatusOr<std::string> generated_text = ReadWholeText(generated);
  if (!generated_text.ok()) return generated_text.status();
  const absl::StatusOr<std::string> source_text = ReadWholeText(source);
  if (!source_text.ok()) return source_text.status();
  const auto aligner = std::make_shared<Aligner>(*generated_text, *source_text);
  if (aligner->too_large()) {
    return absl::OutOfRangeError(absl::StrCat(generated, " or ", source, " is over the limit of ",
                                              kMostAlignedTokens, " tokens; use a source map"));
  }
  return RemapMethod{name, [aligner, source](const TextSpan& span) -> std::optional<Origin> {
                       const std::optional<Aligned> found = aligner->Find(span);
                       if (!found) return std::nullopt;
                       return Origin{source, found->span, found->name, found->confidence};
                     }};
}

class MapChain {
 public:
  // `path` is what messages call the map.
  absl::Status Add(const std::string& path, std::string_view json) {
    absl::StatusOr<SourceMap> map = SourceMap::Parse(json);
    if (!map.ok()) {
      return absl::InvalidArgumentError(
          absl::StrCat(path, " is not a valid source map: ", map.status().message()));
    }
    std::optional<std::string> subject = std::filesystem::path(path).stem();
    const auto names_subject = [&](const Stage& stage) {
      return std::ranges::any_of(stage.map.sources(), [&](const SourceMap::Source& source) {
        return IsCalled(source.file, *subject);
      });
    };
    if (std::ranges::none_of(stages_, names_subject)) subject.reset();
    stages_.push_back({*std::move(map), std::move(subject)});
    return absl::OkStatus();
  }

  std::optional<Origin> Find(const TextSpan& generated) const {
    Origin at{.span = generated};
    for (const auto& [map, subject] : stages_) {
      if (subject && !IsCalled(at.file, *subject)) continue;
      const std::optional<SourceMap::Mapped> mapped = map.Find(at.span);
      if (!mapped) return std::nullopt;
      const SourceMap::Source& source = map.sources()[mapped->source];
      at = {source.file, generated.column ? mapped->span : TextSpan{mapped->span.line},
            std::optional<std::string>(mapped->name), at.confidence * mapped->confidence,
            at.ignored || source.ignored};
    }
    return at;
  }

 private:
  struct Stage {
    SourceMap map;
    // A bundle has many sources, and `cart.js.map` is for `cart.js` alone. A map that is named for
    // none of them has no subject, and is for any.
    std::optional<std::string> subject;
  };

  static bool IsCalled(const std::optional<std::string>& file, const std::string& name) {
    return file && std::filesystem::path(*file).filename() == name;
  }

  std::vector<Stage> stages_;
};

RemapMethod MethodOf(const std::shared_ptr<const MapChain>& chain) {
  return {"source-map", [chain](const TextSpan& span) { return chain->Find(span); }};
}

absl::StatusOr<RemapMethod> ByTokens(const std::string& generated, const std::string& source) {
  return ByAligning<Alignment>("tokens", generated, source);
}

absl::StatusOr<RemapMethod> ByWindows(const std::string& generated, const std::string& source) {
  return ByAligning<WindowMethod>("window", generated, source);
}

absl::StatusOr<RemapMethod> ByMaps(const std::vector<std::string>& maps) {
  const auto chain = std::make_shared<MapChain>();
  for (const std::string& path : maps) {
    const absl::StatusOr<std::string> json = ReadWholeText(path);
    if (!json.ok()) return json.status();
    if (absl::Status added = chain->Add(path, *json); !added.ok()) return added;
  }
  return MethodOf(chain);
}

absl::StatusOr<RemapMethod> ByOwnMap(const std::string& generated) {
  const absl::StatusOr<std::string> text = ReadWholeText(generated);
  if (!text.ok()) return text.status();
  const std::optional<std::string_view> url = FindMapUrl(*text);
  if (!url) {
    return absl::NotFoundError(absl::StrCat(
        generated, " does not end in a sourceMappingURL comment; add --source, or give --map"));
  }
  if (!IsDataUrl(*url)) {
    const std::string path = ResolveReference(generated, *url);
    if (std::error_code unknown; std::filesystem::is_regular_file(path, unknown)) {
      return ByMaps({path});
    }
    return absl::NotFoundError(absl::StrCat(generated, " names the map ", path,
                                            ", which is not a file here; give it with --map"));
  }
  const std::string title = "the inline map of " + generated;
  const absl::StatusOr<std::string> json = DecodeDataUrl(*url);
  if (!json.ok()) {
    return absl::InvalidArgumentError(absl::StrCat(title, ": ", json.status().message()));
  }
  const auto chain = std::make_shared<MapChain>();
  if (absl::Status added = chain->Add(title, *json); !added.ok()) return added;
  return MethodOf(chain);
}

constexpr int kPositionCells = 16;

struct RemapOptions {
  std::optional<std::string> generated;
  std::optional<std::string> source;
  std::vector<std::string> maps;
  std::optional<std::string> method;
  bool json = false;
};

// Null if the flags go together.
const char* Misuse(const RemapOptions& options) {
  if (options.source && !options.maps.empty()) return "give --source or --map, not both";
  if (options.source && !options.generated) return "--source needs --generated";
  if (options.method && !options.source) return "--method needs --generated and --source";
  if (!options.generated && options.maps.empty()) return "give --generated and --source, or --map";
  return nullptr;
}

absl::StatusOr<RemapMethod> Prepare(const RemapOptions& options) {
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

absl::StatusOr<int> Remap(const RemapOptions& options, Console& console) {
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
  const auto options = std::make_shared<RemapOptions>();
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
