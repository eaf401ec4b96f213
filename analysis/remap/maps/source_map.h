// Source maps, as ECMA-426 has them. Columns are UTF-16 units.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "analysis/remap/text_span.h"

namespace treefall {

// Decoded whole, index maps too. It keeps no pointer to its JSON, and any thread may read it.
class SourceMap {
 public:
  struct Source {
    // With `sourceRoot` joined on. Absent where the map has null.
    std::optional<std::string> file;
    std::optional<std::string> content;
    bool ignored = false;
  };

  struct Mapped {
    size_t source = 0;  // An index into sources().
    // It has an end only where the map tells one, in the same source and after the start.
    TextSpan span;
    std::optional<std::string_view> name;
    // The chance that the line is right: 1, but for a whole line that came from several.
    double confidence = 1;
    // The map has only one segment for that generated line, at its start, so the column is not that
    // of what was asked for.
    bool whole_line = false;
  };

  // InvalidArgument, which names the field and the cause, for a map that is not valid.
  static absl::StatusOr<SourceMap> Parse(std::string_view json);

  SourceMap(SourceMap&&) noexcept;
  SourceMap& operator=(SourceMap&&) noexcept;
  ~SourceMap();

  const std::vector<Source>& sources() const;
  // Nothing where nothing maps.
  std::optional<Mapped> Find(const TextSpan& generated) const;
  // The memory that it holds.
  size_t bytes() const;

 private:
  struct State;
  explicit SourceMap(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace treefall
