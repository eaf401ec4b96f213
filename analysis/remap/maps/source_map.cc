#include "analysis/remap/maps/source_map.h"

#include <algorithm>
#include <limits>
#include <span>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "analysis/remap/maps/map_reader.h"
#include "common/status_macros.h"

namespace treefall {
namespace {

using Line = std::span<const Segment>;

// A source line of INT32_MAX is excluded because it overflows when lines are counted from 1.
bool HasOrigin(const Segment& segment) {
  return segment.source >= 0 && segment.source_line < std::numeric_limits<int32_t>::max();
}

Line::iterator FirstFrom(Line line, int32_t column) {
  return std::partition_point(line.begin(), line.end(),
                              [&](const Segment& segment) { return segment.column < column; });
}

// Returns the first segment that starts at `column`, or else the last one before it.
const Segment* Covering(Line line, int32_t column) {
  const auto next = FirstFrom(line, column);
  if (next != line.end() && next->column == column) return &*next;
  return next == line.begin() ? nullptr : &next[-1];
}

// A map records only where spans start. The segment that starts at the generated end gives the
// original end if it continues the previous segment on the same original line.
const Segment* EndOf(const Segment& start, Line end_line, int32_t end_column) {
  const auto end = FirstFrom(end_line, end_column);
  if (end == end_line.begin() || end == end_line.end() || end->column != end_column) return nullptr;
  const Segment& last = end[-1];
  const bool continues = end->source == last.source && end->source_line == last.source_line &&
                         end->source_column > last.source_column;
  const bool after_start =
      end->source == start.source && std::pair(end->source_line, end->source_column) >
                                         std::pair(start.source_line, start.source_column);
  return continues && after_start && HasOrigin(*end) ? &*end : nullptr;
}

// Returns the original line with the most segments, or the earlier one on a tie. The confidence is
// that line's share of the segments.
std::optional<SourceMap::Mapped> MostCommonLine(Line line) {
  absl::flat_hash_map<std::pair<int32_t, int32_t>, size_t> counts;
  size_t total = 0;
  for (const Segment& segment : line) {
    if (!HasOrigin(segment)) continue;
    ++counts[{segment.source, segment.source_line}];
    ++total;
  }
  std::optional<SourceMap::Mapped> best;
  size_t best_count = 0;
  for (const Segment& segment : line) {
    const auto count = counts.find(std::pair(segment.source, segment.source_line));
    if (count == counts.end() || count->second <= best_count) continue;
    best_count = count->second;
    best = SourceMap::Mapped{
        .source = static_cast<size_t>(segment.source),
        .span = {.line = segment.source_line + 1},
        .confidence = static_cast<double>(best_count) / static_cast<double>(total)};
  }
  return best;
}

size_t BytesOf(const MapContents& map) {
  size_t bytes = sizeof map + map.segments.bytes() +
                 map.sources.capacity() * sizeof(SourceMap::Source) +
                 map.names.capacity() * sizeof(std::string);
  for (const SourceMap::Source& source : map.sources) {
    if (source.file) bytes += source.file->capacity();
    if (source.content) bytes += source.content->capacity();
  }
  for (const std::string& name : map.names) bytes += name.capacity();
  return bytes;
}

}  // namespace

struct SourceMap::State {
  MapContents map;
  size_t bytes;
};

absl::StatusOr<SourceMap> SourceMap::Parse(std::string_view json) {
  TREEFALL_ASSIGN(MapContents map, ReadMap(json));
  const size_t bytes = BytesOf(map);
  return SourceMap(std::make_unique<State>(State{std::move(map), bytes}));
}

SourceMap::SourceMap(std::unique_ptr<State> state) : state_(std::move(state)) {}
SourceMap::SourceMap(SourceMap&&) noexcept = default;
SourceMap& SourceMap::operator=(SourceMap&&) noexcept = default;
SourceMap::~SourceMap() = default;

const std::vector<SourceMap::Source>& SourceMap::sources() const { return state_->map.sources; }

size_t SourceMap::bytes() const { return state_->bytes; }

std::optional<SourceMap::Mapped> SourceMap::Find(const TextSpan& generated) const {
  const Segments& segments = state_->map.segments;
  const Line line = segments.OnLine(int64_t{generated.line} - 1);
  const bool whole_line = line.size() == 1 && line.front().column == 0;
  if (!generated.column) {
    std::optional<Mapped> most_common = MostCommonLine(line);
    if (most_common) most_common->whole_line = whole_line;
    return most_common;
  }

  const Segment* start = Covering(line, *generated.column);
  if (start == nullptr || !HasOrigin(*start)) return std::nullopt;
  Mapped mapped{.source = static_cast<size_t>(start->source),
                .span = {.line = start->source_line + 1, .column = start->source_column},
                .whole_line = whole_line};
  if (start->name >= 0) mapped.name = state_->map.names[start->name];
  if (generated.end_column) {
    const Line end_line = segments.OnLine(int64_t{generated.end_line.value_or(generated.line)} - 1);
    if (const Segment* end = EndOf(*start, end_line, *generated.end_column)) {
      mapped.span.end_line = end->source_line + 1;
      mapped.span.end_column = end->source_column;
    }
  }
  return mapped;
}

}  // namespace treefall
