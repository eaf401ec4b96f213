// `treefall remap`, which maps positions in generated code to their original source, offline.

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
#include "analysis/remap/tokens/alignment.h"
#include "analysis/remap/tokens/window_method.h"
#include "analysis/remap/trace.h"
#include "analysis/text/text_span.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "ui-cli/commands/commands.h"
#include "ui-cli/commands/line_filter.h"
#include "ui-cli/upload/text.h"

namespace treefall::cli {
namespace {

constexpr size_t kMaxQuotedBytes = 40;
// Code may contain a stray NUL, but a file with more than one in this many bytes is not text.
constexpr size_t kMinBytesPerNul = 16;

std::string_view Trimmed(std::string_view text) {
  while (!text.empty() && absl::ascii_isspace(text.front())) text.remove_prefix(1);
  while (!text.empty() && absl::ascii_isspace(text.back())) text.remove_suffix(1);
  return text;
}

bool IsMostlyUtf8(std::string_view text) {
  int64_t balance = 0;
  while (!text.empty()) {
    const DecodedChar next = DecodeChar(text);
    balance += IsStrayByte(next.code) ? -1 : next.bytes > 1 ? 1 : 0;
    text.remove_prefix(next.bytes);
  }
  return balance >= 0;
}

absl::StatusOr<std::string> ReadAs(const std::string& path, Encoding encoding) {
  std::string text;
  absl::Status read = ReadChunks(path, encoding, SIZE_MAX, [&](const v1::Source& chunk) {
    text += chunk.text();
    const size_t max_nuls = 1 + chunk.text().size() / kMinBytesPerNul;
    if (std::cmp_less_equal(std::ranges::count(chunk.text(), '\0'), max_nuls)) {
      return absl::OkStatus();
    }
    return absl::InvalidArgumentError(
        absl::StrCat(path, " is not text, or is UTF-16 with no byte-order mark; save it as UTF-8"));
  });
  if (!read.ok()) return read;
  return text;
}

// Parses `LINE[:COL[-END_LINE:END_COL]]`. An error quotes the text and says what is wrong.
absl::StatusOr<TextSpan> ParsePosition(std::string_view text) {
  text = Trimmed(text);
  const auto invalid = [&](const char* cause) {
    return absl::InvalidArgumentError(
        absl::StrCat("'", std::string(text.substr(0, kMaxQuotedBytes)),
                     text.size() > kMaxQuotedBytes ? "...' " : "' ", cause));
  };
  constexpr const char* kMalformed =
      "is not a position; write LINE, LINE:COL or LINE:COL-END_LINE:END_COL";
  constexpr std::string_view kSeparators = ":-:";
  std::vector<int32_t> numbers;
  for (std::string_view rest = text;; rest.remove_prefix(1)) {
    if (rest.empty() || !absl::ascii_isdigit(rest.front())) return invalid(kMalformed);
    const auto [end, error] = std::from_chars(rest.begin(), rest.end(), numbers.emplace_back());
    if (error != std::errc()) return invalid("has a number over 2147483647");
    rest.remove_prefix(end - rest.begin());
    if (rest.empty()) break;
    if (numbers.size() > kSeparators.size() || rest.front() != kSeparators[numbers.size() - 1]) {
      return invalid(kMalformed);
    }
  }
  if (numbers.size() == 3) return invalid(kMalformed);
  if (numbers[0] == 0) return invalid("names line 0; lines count from 1, and columns from 0");
  if (numbers.size() == 1) return TextSpan{numbers[0]};
  if (numbers.size() == 2) return TextSpan{numbers[0], numbers[1]};
  if (std::pair(numbers[2], numbers[3]) < std::pair(numbers[0], numbers[1])) {
    return invalid("ends before it starts");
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

// Returns the file as UTF-8, converted according to its byte-order mark or from Latin-1. A pipe is
// assumed to be UTF-8.
absl::StatusOr<std::string> ReadWholeText(const std::string& path) {
  std::error_code unknown;
  TREEFALL_ASSIGN(const Encoding encoding, std::filesystem::is_regular_file(path, unknown)
                                               ? DetectEncoding(path)
                                               : Encoding::kUtf8);
  if (encoding == Encoding::kLatin1) {
    // One stray byte must not move every column of a file that is otherwise UTF-8.
    absl::StatusOr<std::string> bytes = ReadAs(path, Encoding::kUtf8);
    if (!bytes.ok() || IsMostlyUtf8(*bytes)) return bytes;
  }
  return ReadAs(path, encoding);
}

struct OriginalPosition {
  std::optional<std::string> file;  // A map may leave its source unnamed.
  TextSpan span;
  std::optional<std::string> name;
  double confidence = 1;
  bool ignored = false;  // A map marks the file as not the application's.
};

struct RemapMethod {
  std::string_view name;
  // Returns nothing if the position is unmapped.
  std::function<std::optional<OriginalPosition>(const TextSpan&)> find;
};

template <typename Aligner>
absl::StatusOr<RemapMethod> ByAligning(std::string_view name, const std::string& generated,
                                       const std::string& source) {
  TREEFALL_ASSIGN(const std::string generated_text, ReadWholeText(generated));
  TREEFALL_ASSIGN(const std::string source_text, ReadWholeText(source));
  const auto aligner = std::make_shared<Aligner>(generated_text, source_text);
  if (aligner->too_large()) {
    return absl::OutOfRangeError(absl::StrCat(generated, " or ", source, " is over the limit of ",
                                              kMaxAlignedTokens, " tokens; use a source map"));
  }
  return RemapMethod{name,
                     [aligner, source](const TextSpan& span) -> std::optional<OriginalPosition> {
                       const std::optional<AlignedSpan> found = aligner->Find(span);
                       if (!found) return std::nullopt;
                       return OriginalPosition{source, found->span, found->name, found->confidence};
                     }};
}

class MapChain {
 public:
  // `path` names the map in error messages.
  absl::Status Add(const std::string& path, std::string_view json) {
    absl::StatusOr<SourceMap> map = SourceMap::Parse(json);
    if (!map.ok()) {
      return absl::InvalidArgumentError(
          absl::StrCat(path, " is not a valid source map: ", map.status().message()));
    }
    std::optional<std::string> subject = std::filesystem::path(path).stem();
    const auto names_subject = [&](const Stage& stage) {
      return std::ranges::any_of(stage.map.sources(), [&](const SourceMap::Source& source) {
        return HasFileName(source.file, *subject);
      });
    };
    if (std::ranges::none_of(stages_, names_subject)) subject.reset();
    stages_.push_back({*std::move(map), std::move(subject)});
    return absl::OkStatus();
  }

  std::optional<OriginalPosition> Find(const TextSpan& generated) const {
    OriginalPosition at{.span = generated};
    for (const auto& [map, subject] : stages_) {
      if (subject && !HasFileName(at.file, *subject)) continue;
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
    // The one source that this map applies to: a bundle has many, and `cart.js.map` is only for
    // `cart.js`. Absent if the map is named after none of them, and so applies to any.
    std::optional<std::string> subject;
  };

  static bool HasFileName(const std::optional<std::string>& file, const std::string& name) {
    return file && std::filesystem::path(*file).filename() == name;
  }

  std::vector<Stage> stages_;
};

RemapMethod MethodOf(const std::shared_ptr<const MapChain>& chain) {
  return {"source-map", [chain](const TextSpan& span) { return chain->Find(span); }};
}

// The first map is for the generated code, and each later map is for a source of an earlier one.
absl::StatusOr<RemapMethod> ByMaps(const std::vector<std::string>& maps) {
  const auto chain = std::make_shared<MapChain>();
  for (const std::string& path : maps) {
    TREEFALL_ASSIGN(const std::string json, ReadWholeText(path));
    TREEFALL_TRY(chain->Add(path, json));
  }
  return MethodOf(chain);
}

// Follows the file's `sourceMappingURL` comment to a local file or an inline map.
absl::StatusOr<RemapMethod> ByLinkedMap(const std::string& generated) {
  TREEFALL_ASSIGN(const std::string text, ReadWholeText(generated));
  const std::optional<std::string_view> url = FindMapUrl(text);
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
  TREEFALL_TRY(chain->Add(title, *json));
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

// Returns why the flags conflict, or null.
const char* CheckFlags(const RemapOptions& options) {
  if (options.source && !options.maps.empty()) return "give --source or --map, not both";
  if (options.source && !options.generated) return "--source needs --generated";
  if (options.method && !options.source) return "--method needs --generated and --source";
  if (!options.generated && options.maps.empty()) return "give --generated and --source, or --map";
  return nullptr;
}

// Reads and checks all the files that the method needs. An error names the file.
absl::StatusOr<RemapMethod> Prepare(const RemapOptions& options) {
  if (!options.maps.empty()) return ByMaps(options.maps);
  const std::string generated = options.generated.value_or("");
  if (!options.source) return ByLinkedMap(generated);
  if (options.method == "window") {
    return ByAligning<WindowMethod>("window", generated, *options.source);
  }
  return ByAligning<Alignment>("tokens", generated, *options.source);
}

std::string AsJson(const std::optional<OriginalPosition>& found, std::string_view method) {
  const OriginalPosition origin = found.value_or(OriginalPosition{.confidence = 0});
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

std::string AsText(const TextSpan& asked, const std::optional<OriginalPosition>& found,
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
    if (found->confidence < kMinRemapConfidence) line.Add(Style::kWarning, "  unsure");
  } else {
    line.Add(Style::kWarning, "nothing maps here");
  }
  std::string text;
  line.Print(color, text);
  return text;
}

absl::StatusOr<int> Remap(const RemapOptions& options, Console& console) {
  if (const char* conflict = CheckFlags(options)) {
    return UsageError(console, absl::StrCat(conflict, "; see `treefall remap --help`"));
  }
  TREEFALL_ASSIGN(const RemapMethod method, Prepare(options));
  const auto answer = [&](const std::string& line) -> absl::StatusOr<std::string> {
    TREEFALL_ASSIGN(const TextSpan span, ParsePosition(line));
    const std::optional<OriginalPosition> found = method.find(span);
    return options.json ? AsJson(found, method.name)
                        : AsText(span, found, method.name, console.color());
  };
  return FilterLines(console, "reading positions, such as 12:4; Ctrl-D ends", answer);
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
