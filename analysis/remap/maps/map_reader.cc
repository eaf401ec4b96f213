#include "analysis/remap/maps/map_reader.h"

#include <algorithm>
#include <charconv>
#include <cmath>
#include <limits>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "absl/status/statusor.h"
#include "absl/strings/str_cat.h"
#include "common/text/unicode.h"

namespace treefall {
namespace {

inline constexpr int kMaxJsonNesting = 256;

constexpr size_t kEscapeBytes = 6;
constexpr char32_t kReplacement = 0xFFFD;

// The unit of the "\uXXXX" that starts `text`, or 0.
char32_t EscapedUnit(std::string_view text) {
  if (text.size() < kEscapeBytes || !text.starts_with("\\u")) return 0;
  uint32_t unit = 0;
  const char* end = text.data() + kEscapeBytes;
  return std::from_chars(text.data() + 2, end, unit, 16).ptr == end ? unit : 0;
}

// A stretch of a JSON string, and what must stand in its place, if anything.
struct Stretch {
  size_t bytes;
  char32_t replacement = 0;
};

Stretch ReadEscape(std::string_view text) {
  const char32_t unit = EscapedUnit(text);
  if (!IsSurrogate(unit)) return {2};
  const char32_t next = EscapedUnit(text.substr(kEscapeBytes));
  if (unit < 0xDC00 && IsSurrogate(next) && next >= 0xDC00) return {2 * kEscapeBytes};
  return {kEscapeBytes, kReplacement};
}

Stretch ReadNonAscii(std::string_view text) {
  const auto [code, bytes] = DecodeChar(text);
  if (IsStrayByte(code)) return {bytes, code - kStrayByteBase};
  return {bytes, IsSurrogate(code) ? kReplacement : 0};
}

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
    Stretch stretch{1};
    if (c == '"') {
      in_string = !in_string;
    } else if (!in_string) {
      if (c == ']' || c == '}') --depth;
      if ((c == '[' || c == '{') && ++depth > kMaxJsonNesting) {
        return absl::InvalidArgumentError(
            absl::StrCat("its JSON is nested more than ", kMaxJsonNesting, " deep"));
      }
    } else if (c == '\\') {
      stretch = ReadEscape(bytes.substr(at));
    } else if (static_cast<unsigned char>(c) >= 0x80) {
      stretch = ReadNonAscii(bytes.substr(at));
    }
    if (stretch.replacement != 0) {
      storage += bytes.substr(copied, at - copied);
      storage += EncodeText({&stretch.replacement, 1});
      copied = at + stretch.bytes;
    }
    at += stretch.bytes;
  }
  if (copied == 0) return bytes;
  storage += bytes.substr(copied);
  return std::string_view(storage);
}

using Json = nlohmann::json;

// Indexes are 32 bits wide, and no map of this size can overflow them.
constexpr size_t kMaxMapBytes = size_t{2} << 30;
// `sourceRoot` is copied to every source, so a small map could otherwise take any room.
constexpr size_t kMaxJoinedRootBytes = size_t{64} << 20;

absl::Status MustBe(const char* field, const char* what) {
  return absl::InvalidArgumentError(absl::StrCat("\"", field, "\" must be ", what));
}

// Null if it is absent. Some tools write null for a field that they leave out.
Json* FieldOf(Json& object, const char* name) {
  const auto found = object.find(name);
  return found == object.end() || found->is_null() ? nullptr : &*found;
}

// A whole number from 0 that fits in 32 bits with a sign. JSON does not tell 1.0 from 1.
std::optional<int64_t> CountOf(const Json* value) {
  if (value == nullptr || !value->is_number()) return std::nullopt;
  const auto number = value->get<double>();
  if (number < 0 || number > std::numeric_limits<int32_t>::max() || number != std::floor(number)) {
    return std::nullopt;
  }
  return static_cast<int64_t>(number);
}

bool IsListOfStrings(const Json& list, bool or_nulls) {
  return list.is_array() && std::all_of(list.begin(), list.end(), [&](const Json& item) {
           return item.is_string() || (or_nulls && item.is_null());
         });
}

std::optional<std::string> TakeString(Json& value) {
  if (!value.is_string()) return std::nullopt;
  return std::move(value.get_ref<std::string&>());
}

class MapReader {
 public:
  // It recurses for sections, no deeper than the limit on nesting.
  absl::Status Read(Json& map, SectionOffset offset) {
    if (!map.is_object()) return absl::InvalidArgumentError("a map must be a JSON object");
    if (CountOf(FieldOf(map, "version")) != 3) return MustBe("version", "the number 3");
    if (const Json* file = FieldOf(map, "file"); file != nullptr && !file->is_string()) {
      return MustBe("file", "a string");
    }
    Json* sections = FieldOf(map, "sections");
    if (sections == nullptr) return ReadPlain(map, offset);
    if (FieldOf(map, "mappings") != nullptr)
      return MustBe("mappings", "absent beside \"sections\"");
    if (!sections->is_array()) return MustBe("sections", "a list");
    for (size_t i = 0; i < sections->size(); ++i) {
      if (const absl::Status read = ReadSection((*sections)[i], offset); !read.ok()) {
        return absl::InvalidArgumentError(absl::StrCat("sections[", i, "]: ", read.message()));
      }
    }
    return absl::OkStatus();
  }

  MapContents Finish() && {
    decoded_.segments.ShrinkToFit();
    return std::move(decoded_);
  }

 private:
  absl::Status ReadSection(Json& section, SectionOffset outer) {
    Json* offset = FieldOf(section, "offset");
    if (offset == nullptr) return MustBe("offset", "an object");
    const std::optional<int64_t> line = CountOf(FieldOf(*offset, "line"));
    const std::optional<int64_t> column = CountOf(FieldOf(*offset, "column"));
    if (!line || !column) {
      return MustBe("offset", "an object whose \"line\" and \"column\" are from 0 to 2147483647");
    }
    const SectionOffset start{outer.line + *line, *column + (*line == 0 ? outer.column : 0)};
    if (start < last_start_) return MustBe("offset", "after that of the section before");
    last_start_ = start;
    Json* map = FieldOf(section, "map");
    if (map == nullptr || !map->is_object()) return MustBe("map", "an object");
    return Read(*map, start);
  }

  absl::Status ReadPlain(Json& map, SectionOffset offset) {
    const Json* mappings = FieldOf(map, "mappings");
    if (mappings == nullptr || !mappings->is_string()) return MustBe("mappings", "a string");
    const size_t first_source = decoded_.sources.size();
    if (absl::Status read = ReadSources(map); !read.ok()) return read;
    const IndexRange sources{first_source, decoded_.sources.size() - first_source};
    if (absl::Status read = ReadIgnoreList(map, sources); !read.ok()) return read;

    IndexRange names{decoded_.names.size()};
    if (Json* list = FieldOf(map, "names")) {
      if (!IsListOfStrings(*list, /*or_nulls=*/false)) return MustBe("names", "a list of strings");
      names.count = list->size();
      for (Json& name : *list) decoded_.names.push_back(*TakeString(name));
    }
    return decoded_.segments.Append(mappings->get_ref<const std::string&>(), offset, sources,
                                    names);
  }

  absl::Status ReadSources(Json& map) {
    Json* files = FieldOf(map, "sources");
    if (files == nullptr || !IsListOfStrings(*files, /*or_nulls=*/true)) {
      return MustBe("sources", "a list of strings and nulls");
    }
    Json* contents = FieldOf(map, "sourcesContent");
    if (contents != nullptr && !IsListOfStrings(*contents, /*or_nulls=*/true)) {
      return MustBe("sourcesContent", "a list of strings and nulls");
    }
    std::string root;
    if (Json* given = FieldOf(map, "sourceRoot")) {
      if (!given->is_string()) return MustBe("sourceRoot", "a string");
      root = *TakeString(*given);
      if (!root.empty() && !root.ends_with('/')) root += '/';
    }
    joined_root_bytes_ += root.size() * files->size();
    if (joined_root_bytes_ > kMaxJoinedRootBytes) {
      return MustBe("sourceRoot", "shorter: joined to every source, it takes over 64 MiB");
    }
    for (size_t i = 0; i < files->size(); ++i) {
      SourceMap::Source& source = decoded_.sources.emplace_back();
      source.file = TakeString((*files)[i]);
      if (source.file) source.file->insert(0, root);
      if (contents != nullptr && i < contents->size()) source.content = TakeString((*contents)[i]);
    }
    return absl::OkStatus();
  }

  absl::Status ReadIgnoreList(Json& map, IndexRange sources) {
    const bool standard = FieldOf(map, "ignoreList") != nullptr;
    const char* field = standard ? "ignoreList" : "x_google_ignoreList";
    const Json* list = FieldOf(map, field);
    if (list == nullptr) return absl::OkStatus();
    bool valid = list->is_array();
    for (size_t i = 0; list->is_array() && i < list->size(); ++i) {
      const std::optional<int64_t> index = CountOf(&(*list)[i]);
      if (index && static_cast<size_t>(*index) < sources.count) {
        decoded_.sources[sources.first + *index].ignored = true;
      } else {
        valid = false;
      }
    }
    // An extension cannot make a map invalid.
    return valid || !standard ? absl::OkStatus()
                              : MustBe(field, "a list of indexes into \"sources\"");
  }

  MapContents decoded_;
  SectionOffset last_start_;
  size_t joined_root_bytes_ = 0;
};

}  // namespace

absl::StatusOr<MapContents> ReadMap(std::string_view bytes) {
  if (bytes.size() > kMaxMapBytes) return absl::InvalidArgumentError("it is larger than 2 GiB");
  std::string storage;
  const absl::StatusOr<std::string_view> text = StrictJsonOf(bytes, storage);
  if (!text.ok()) return text.status();
  Json map;
  try {
    map = Json::parse(text->begin(), text->end());
  } catch (const Json::parse_error& error) {
    // The library's own message quotes the token, which may be megabytes of a user's source.
    return absl::InvalidArgumentError(
        error.byte > text->size() ? "its JSON ends too soon"
                                  : absl::StrCat("it is not valid JSON, near byte ", error.byte));
  } catch (const Json::out_of_range&) {
    return absl::InvalidArgumentError("its JSON has a number that is too large");
  }
  MapReader reader;
  if (absl::Status read = reader.Read(map, {}); !read.ok()) return read;
  return std::move(reader).Finish();
}

}  // namespace treefall
