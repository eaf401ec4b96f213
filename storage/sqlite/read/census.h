// Counts the matches of one pattern, those that retention has removed too.
#pragma once

#include <cstdint>
#include <map>
#include <string>

#include "storage/model/overviews.h"
#include "storage/sqlite/read/search.h"

namespace treefall::sqlite {

struct CellFigures {
  uint64_t reports = 0;
  TimeRange seen = TimeRange::None();
};

// By host and step, each of which is empty or 0 unless the grain asks for it.
using Census = std::map<std::pair<std::string, int64_t>, CellFigures>;

// It takes from the counts what they can tell, and reads the rest. docs/reference/retention.md says
// what that means for removed reports. It needs a transaction around it.
absl::StatusOr<Census> TakeCensus(Connection& connection, Search& search, const Scan& scan,
                                  const Grain& grain);

}  // namespace treefall::sqlite
