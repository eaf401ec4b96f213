// Decodes the `mappings` field of a source map. All lines and columns here count from 0.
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
  int32_t source = -1;  // Negative for generated code that has no original.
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

// The part of the whole map's sources, or names, that belongs to one section.
struct IndexRange {
  size_t first = 0;
  size_t count = 0;
};

// Lines with no segment use no memory, so a section may start at any offset.
class Segments {
 public:
  // Adds one section, or all of a plain map. Returns InvalidArgument if `mappings` is invalid or
  // overlaps the previous section. After an error this object must not be used.
  absl::Status Append(std::string_view mappings, SectionOffset offset, IndexRange sources,
                      IndexRange names);
  void ShrinkToFit();

  // Returns the segments sorted by column. Segments with the same column keep the map's order.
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
  bool sorted_ = true;        // Whether the last line is sorted. The others always are.
};

}  // namespace treefall
