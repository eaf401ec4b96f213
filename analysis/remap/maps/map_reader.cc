#include "analysis/remap/maps/map_reader.h"

#include <simdjson.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <limits>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/statusor.h"
#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "analysis/json/reader.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

constexpr int kMaxJsonNesting = 256;

constexpr const char* kTruncatedJson = "its JSON ends too soon";
constexpr size_t kEscapeBytes = 6;
constexpr const char* kReplacement = "\uFFFD";

// Returns the UTF-16 unit of the "\uXXXX" escape that starts `text`, or 0 if there is none.
char32_t EscapedUnit(std::string_view text) {
  if (text.size() < kEscapeBytes || !text.starts_with("\\u")) return 0;
  uint32_t unit = 0;
  const char* end = text.data() + kEscapeBytes;
  return std::from_chars(text.data() + 2, end, unit, 16).ptr == end ? unit : 0;
}

// A run of bytes in the map's text, and what replaces it. An empty replacement keeps the bytes.
struct Token {
  size_t bytes;
  std::string replacement;
};

Token ReadEscape(std::string_view text) {
  const char32_t unit = EscapedUnit(text);
  if (!IsSurrogate(unit)) return {2};
  const char32_t next = EscapedUnit(text.substr(kEscapeBytes));
  if (unit < 0xDC00 && IsSurrogate(next) && next >= 0xDC00) return {2 * kEscapeBytes};
  return {kEscapeBytes, kReplacement};
}

Token ReadNonAscii(std::string_view text) {
  const auto [code, bytes] = DecodeChar(text);
  if (IsStrayByte(code)) return {bytes, EncodeText(std::u32string(1, code - kStrayByteBase))};
  return {bytes, IsSurrogate(code) ? kReplacement : ""};
}

// simdjson rejects an integer that overflows 64 bits, but accepts the same number with a fraction.
Token ReadNumber(std::string_view text) {
  constexpr size_t kMaxIntegerDigits = 18;
  const std::string_view number = text.substr(0, text.find_first_not_of("0123456789+-.eE"));
  const bool may_overflow =
      number.size() > kMaxIntegerDigits && std::ranges::all_of(number, absl::ascii_isdigit);
  return {number.size(), may_overflow ? std::string(number) + ".0" : ""};
}

// Turns a map file into text that a strict JSON parser accepts. Drops a byte-order mark and a
// `)]}'` line. A lone surrogate becomes U+FFFD, which has the same length in both kinds of column.
// A byte that is not UTF-8 is read as Latin-1. The result points into `bytes`, or into `storage` if
// anything was replaced. Returns InvalidArgument for UTF-16, and for truncated or too deep JSON.
absl::StatusOr<std::string_view> StrictJsonOf(std::string_view bytes, std::string& storage) {
  if (bytes.starts_with("\xFF\xFE") || bytes.starts_with("\xFE\xFF") ||
      bytes.substr(0, 2).find('\0') != std::string_view::npos) {
    return absl::InvalidArgumentError("it is UTF-16 or binary; save it as UTF-8");
  }
  if (bytes.starts_with("\xEF\xBB\xBF")) bytes.remove_prefix(3);
  if (bytes.starts_with(")]}")) {
    bytes.remove_prefix(std::min(bytes.find_first_of("\r\n"), bytes.size()));
  }

  storage.clear();
  size_t copied = 0;
  int64_t depth = 0;
  bool in_string = false;
  for (size_t at = 0; at < bytes.size();) {
    const char c = bytes[at];
    Token token{1};
    if (c == '"') {
      in_string = !in_string;
    } else if (!in_string) {
      if (c == '\0') bytes = bytes.substr(0, at);  // Padding may follow the JSON.
      if (absl::ascii_isdigit(c)) token = ReadNumber(bytes.substr(at));
      if (c == ']' || c == '}') --depth;
      if ((c == '[' || c == '{') && ++depth > kMaxJsonNesting) {
        return absl::InvalidArgumentError(
            absl::StrCat("its JSON is nested more than ", kMaxJsonNesting, " deep"));
      }
    } else if (c == '\\') {
      token = ReadEscape(bytes.substr(at));
    } else if (static_cast<unsigned char>(c) >= 0x80) {
      token = ReadNonAscii(bytes.substr(at));
    }
    if (!token.replacement.empty()) {
      storage += bytes.substr(copied, at - copied);
      storage += token.replacement;
      copied = at + token.bytes;
    }
    at += token.bytes;
  }
  if (in_string || depth > 0) return absl::InvalidArgumentError(kTruncatedJson);
  if (copied == 0) return bytes;
  storage += bytes.substr(copied);
  return std::string_view(storage);
}

// Maps can be huge, so they are read with simdjson's DOM, which is far more compact than `Json`.
using Element = simdjson::dom::element;

// Indexes are 32 bits wide, and no map of this size can overflow them.
constexpr size_t kMaxMapBytes = size_t{2} << 30;
// `sourceRoot` is copied into every source, so without a limit a small map could exhaust memory.
constexpr size_t kMaxJoinedRootBytes = size_t{64} << 20;

// An empty entry of `sources` or `names` takes three bytes in the file, and a hundred once read.
constexpr size_t kMaxListEntries = 2'000'000;

absl::Status MustBe(const char* field, const char* what) {
  return absl::InvalidArgumentError(absl::StrCat("\"", field, "\" must be ", what));
}

// Returns nothing for a field that is absent or null, because some tools write null for a field
// that they leave out. Of two fields with one name the last counts, as in JavaScript.
std::optional<Element> FieldOf(Element parent, std::string_view name) {
  simdjson::dom::object object;
  if (parent.get(object) != simdjson::SUCCESS) return std::nullopt;
  std::optional<Element> found;
  for (const auto [key, value] : object) {
    if (key == name) found = value;
  }
  return found && !found->is_null() ? found : std::nullopt;
}

// Returns nothing unless `value` is present and is a T.
template <typename T>
std::optional<T> As(std::optional<Element> value) {
  T typed{};
  return value && value->get(typed) == simdjson::SUCCESS ? std::optional(typed) : std::nullopt;
}

// Accepts a whole number from 0 to INT32_MAX. JSON does not distinguish 1.0 from 1.
std::optional<int64_t> AsIndex(std::optional<Element> value) {
  const double number = As<double>(value).value_or(-1);
  if (number < 0 || number > std::numeric_limits<int32_t>::max() || number != std::floor(number)) {
    return std::nullopt;
  }
  return static_cast<int64_t>(number);
}

// Accepts a list of strings, which may also have nulls if `or_nulls` is set.
std::optional<std::vector<std::optional<std::string_view>>> AsStrings(std::optional<Element> value,
                                                                      bool or_nulls) {
  const auto list = As<simdjson::dom::array>(value);
  if (!list) return std::nullopt;
  std::vector<std::optional<std::string_view>> strings;
  for (const Element item : *list) {
    strings.push_back(As<std::string_view>(item));
    if (!strings.back() && !(or_nulls && item.is_null())) return std::nullopt;
  }
  return strings;
}

class MapReader {
 public:
  // Recurses into sections. kMaxJsonNesting bounds the depth.
  absl::Status Read(Element map, SectionOffset offset) {
    if (!map.is_object()) return absl::InvalidArgumentError("a map must be a JSON object");
    if (AsIndex(FieldOf(map, "version")) != 3) return MustBe("version", "the number 3");
    if (const auto file = FieldOf(map, "file"); file && !file->is_string()) {
      return MustBe("file", "a string");
    }
    const std::optional<Element> sections = FieldOf(map, "sections");
    if (!sections) return ReadPlain(map, offset);
    if (FieldOf(map, "mappings")) return MustBe("mappings", "absent beside \"sections\"");
    const auto list = As<simdjson::dom::array>(sections);
    if (!list) return MustBe("sections", "a list");
    for (size_t i = 0; const Element section : *list) {
      if (const absl::Status read = ReadSection(section, offset); !read.ok()) {
        return absl::InvalidArgumentError(absl::StrCat("sections[", i, "]: ", read.message()));
      }
      ++i;
    }
    return absl::OkStatus();
  }

  MapContents Finish() && {
    decoded_.segments.ShrinkToFit();
    return std::move(decoded_);
  }

 private:
  absl::Status ReadSection(Element section, SectionOffset outer) {
    const std::optional<Element> offset = FieldOf(section, "offset");
    if (!offset) return MustBe("offset", "an object");
    const std::optional<int64_t> line = AsIndex(FieldOf(*offset, "line"));
    const std::optional<int64_t> column = AsIndex(FieldOf(*offset, "column"));
    if (!line || !column) {
      return MustBe("offset", "an object whose \"line\" and \"column\" are from 0 to 2147483647");
    }
    const SectionOffset start{outer.line + *line, *column + (*line == 0 ? outer.column : 0)};
    if (start < last_start_) return MustBe("offset", "after that of the section before");
    last_start_ = start;
    const std::optional<Element> map = FieldOf(section, "map");
    if (!map || !map->is_object()) return MustBe("map", "an object");
    return Read(*map, start);
  }

  absl::Status ReadPlain(Element map, SectionOffset offset) {
    const auto mappings = As<std::string_view>(FieldOf(map, "mappings"));
    if (!mappings) return MustBe("mappings", "a string");
    for (const char* name : {"sources", "sourcesContent", "names"}) {
      if (const auto list = As<simdjson::dom::array>(FieldOf(map, name))) entries_ += list->size();
      if (entries_ > kMaxListEntries)
        return MustBe(name, "shorter: a map's lists may have 2,000,000 entries in all");
    }
    const size_t first_source = decoded_.sources.size();
    TREEFALL_TRY(ReadSources(map));
    const IndexRange sources{first_source, decoded_.sources.size() - first_source};
    TREEFALL_TRY(ReadIgnoreList(map, sources));

    IndexRange names{decoded_.names.size()};
    if (const auto field = FieldOf(map, "names")) {
      const auto list = AsStrings(field, /*or_nulls=*/false);
      if (!list) return MustBe("names", "a list of strings");
      names.count = list->size();
      for (const auto& name : *list) decoded_.names.emplace_back(name.value_or(""));
    }
    return decoded_.segments.Append(*mappings, offset, sources, names);
  }

  absl::Status ReadSources(Element map) {
    const auto files = AsStrings(FieldOf(map, "sources"), /*or_nulls=*/true);
    if (!files) return MustBe("sources", "a list of strings and nulls");
    const std::optional<Element> contents_field = FieldOf(map, "sourcesContent");
    const auto contents = AsStrings(contents_field, /*or_nulls=*/true);
    if (contents_field && !contents) return MustBe("sourcesContent", "a list of strings and nulls");
    const std::optional<Element> root_field = FieldOf(map, "sourceRoot");
    if (root_field && !root_field->is_string()) return MustBe("sourceRoot", "a string");
    std::string root(As<std::string_view>(root_field).value_or(""));
    if (!root.empty() && !root.ends_with('/')) root += '/';
    joined_root_bytes_ += root.size() * files->size();
    if (joined_root_bytes_ > kMaxJoinedRootBytes) {
      return MustBe("sourceRoot", "shorter: joined to every source, it takes over 64 MiB");
    }
    for (size_t i = 0; i < files->size(); ++i) {
      SourceMap::Source& source = decoded_.sources.emplace_back();
      source.file = (*files)[i];
      if (source.file) source.file->insert(0, root);
      if (contents && i < contents->size()) source.content = (*contents)[i];
    }
    return absl::OkStatus();
  }

  absl::Status ReadIgnoreList(Element map, IndexRange sources) {
    const std::optional<Element> standard = FieldOf(map, "ignoreList");
    const auto list =
        As<simdjson::dom::array>(standard ? standard : FieldOf(map, "x_google_ignoreList"));
    bool valid = list.has_value();
    if (list) {
      for (const Element item : *list) {
        const std::optional<int64_t> index = AsIndex(item);
        if (index && static_cast<size_t>(*index) < sources.count) {
          decoded_.sources[sources.first + *index].ignored = true;
        } else {
          valid = false;
        }
      }
    }
    // An invalid extension field does not make the map invalid.
    return valid || !standard ? absl::OkStatus()
                              : MustBe("ignoreList", "a list of indexes into \"sources\"");
  }

  MapContents decoded_;
  SectionOffset last_start_;
  size_t joined_root_bytes_ = 0;
  size_t entries_ = 0;
};

// Parses into `document`. The copies of the text are freed on return, before the map is decoded.
absl::StatusOr<Element> ParseMapJson(std::string_view bytes, simdjson::dom::document& document) {
  std::string storage;
  TREEFALL_ASSIGN(const std::string_view text, StrictJsonOf(bytes, storage));
  simdjson::dom::parser parser;
  Element map;
  const simdjson::error_code error =
      parser.parse_into_document(document, text.data(), text.size()).get(map);
  if (error == simdjson::SUCCESS) return map;
  if (error == simdjson::EMPTY) return absl::InvalidArgumentError(kTruncatedJson);
  if (error == simdjson::MEMALLOC) return absl::ResourceExhaustedError("it does not fit in memory");
  // The DOM parser does not say where the error is. `Json` does, but needs more memory.
  constexpr size_t kMaxDiagnosedBytes = size_t{16} << 20;
  constexpr ptrdiff_t kMaxDiagnosedValues = 200'000;
  const bool is_small = text.size() <= kMaxDiagnosedBytes &&
                        std::ranges::count_if(text, [](char c) { return c == ',' || c == '['; }) <=
                            kMaxDiagnosedValues;
  const absl::Status located = is_small ? Json::Parse(text).status() : absl::OkStatus();
  return absl::InvalidArgumentError(
      absl::StrCat("it is ", located.ok() ? "not valid JSON" : located.message()));
}

}  // namespace

absl::StatusOr<MapContents> ReadMap(std::string_view bytes) {
  if (bytes.size() > kMaxMapBytes) return absl::InvalidArgumentError("it is larger than 2 GiB");
  simdjson::dom::document document;
  TREEFALL_ASSIGN(const Element map, ParseMapJson(bytes, document));
  MapReader reader;
  TREEFALL_TRY(reader.Read(map, {}));
  return std::move(reader).Finish();
}

}  // namespace treefall
