#pragma once

#include <cstdint>
#include <map>
#include <span>
#include <vector>

#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/db/passages.h"
#include "storage/sqlite/write/tally.h"

namespace treefall::sqlite {

// The counts and the words of all the reports of one commit. A fleet's batches share few patterns
// within themselves and many between them, so each pattern's rows are written once for them all.
class Rollup {
 public:
  // What they point at must last until Write. Each call has later arrivals than the last.
  void Add(int64_t pattern, std::span<const Arrival> stored, std::span<Passage> passages);

  absl::Status Write(Connection& connection) const;

 private:
  struct Additions {
    std::vector<Arrival> stored;
    std::vector<Passage*> passages;
  };

  // In order, which keeps the writes to each table together.
  std::map<int64_t, Additions> by_pattern_;
};

}  // namespace treefall::sqlite
