// Looks up positions in a source map (ECMA-426). Columns are in UTF-16 units.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "analysis/text/text_span.h"

namespace treefall {

// A fully decoded plain or index map. It keeps no pointer to its JSON, and any thread may read it.
class SourceMap {
 public:
  struct Source {
    // Includes the `sourceRoot` prefix. Absent where the map has null.
    std::optional<std::string> file;
    std::optional<std::string> content;
    bool ignored = false;
  };

  struct Mapped {
    size_t source = 0;  // An index into sources().
    // Has an end only if the map implies one that is in the same source and after the start.
    TextSpan span;
    std::optional<std::string_view> name;
    // The probability that the line is right. It is below 1 only for a lookup with no column, on a
    // generated line that came from several original lines.
    double confidence = 1;
    // Set if the generated line has a single segment, at column 0. The column in `span` is then
    // that of the line's start, and not that of the requested position.
    bool whole_line = false;
  };

  // For an invalid map, returns InvalidArgument that names the field and the cause.
  static absl::StatusOr<SourceMap> Parse(std::string_view json);

  SourceMap(SourceMap&&) noexcept;
  SourceMap& operator=(SourceMap&&) noexcept;
  ~SourceMap();

  const std::vector<Source>& sources() const;
  // Returns nothing if the position is unmapped.
  std::optional<Mapped> Find(const TextSpan& generated) const;
  // Returns the memory in use.
  size_t bytes() const;

 private:
  struct State;
  explicit SourceMap(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace treefall
