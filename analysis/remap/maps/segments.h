// The `mappings` of a source map, decoded. Lines and columns here all count from 0.
#pragma once

#include <compare>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

#include "absl/status/status.h"

namespace treefall {

struct Segment {
  int32_t column = 0;
  int32_t source = -1;  // Negative for generated code that came from nowhere.
  int32_t source_line = 0;
  int32_t source_column = 0;
  int32_t name = -1;
};

// Where a section of an index map starts in the generated code.
struct SectionOffset {
  int64_t line = 0;
  int64_t column = 0;

  auto operator<=>(const SectionOffset&) const = default;
};

// The part of the whole map's sources, or names, that is one section's.
struct IndexRange {
  size_t first = 0;
  size_t count = 0;
};

// Lines with no segment take no room, so a section may start at any offset.
class Segments {
 public:
  // Adds a section, or all of a plain map. InvalidArgument if `mappings` is not valid, or starts
  // before the end of what is here; this is then of no more use.
  absl::Status Append(std::string_view mappings, SectionOffset offset, IndexRange sources,
                      IndexRange names);
  void ShrinkToFit();

  // By column, and those of one column in the map's order.
  std::span<const Segment> OnLine(int64_t line) const;
  size_t bytes() const;

 private:
  struct Line {
    int32_t number;
    uint32_t first;  // An index into segments_.
  };

  absl::Status EndSectionAt(SectionOffset offset);
  void Add(int32_t line, const Segment& segment);
  void SortLastLine();

  std::vector<Line> lines_;
  std::vector<Segment> segments_;
  size_t section_start_ = 0;  // An index into segments_.
  bool sorted_ = true;        // Of the last line; the others always are.
};

}  // namespace treefall
