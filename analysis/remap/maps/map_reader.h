// Reads the JSON of a source map, and checks each field.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "absl/status/statusor.h"
#include "analysis/remap/maps/segments.h"
#include "analysis/remap/maps/source_map.h"

namespace treefall {

// A decoded source map. The sections of an index map are concatenated.
struct MapContents {
  std::vector<SourceMap::Source> sources;
  std::vector<std::string> names;
  Segments segments;
};

absl::StatusOr<MapContents> ReadMap(std::string_view bytes);

}  // namespace treefall
