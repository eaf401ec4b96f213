#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "storage/query_store.h"

namespace treefall {

// Reports over a selection's time range, or else the last 24 hours, and the issues that stand out.
struct Overview {
  struct Series {
    std::string value;  // Empty for the reports that have none.
    bool is_rest = false;
    v1::Histogram activity;
  };
  struct Standouts {
    uint64_t count = 0;
    std::vector<v1::Issue> first;
  };

  v1::Histogram activity;
  std::vector<Series> series;  // The largest first. The smallest are joined.
  uint64_t issues = 0;
  // First seen in the range, the latest first; regressed; and rising, the steepest first.
  Standouts new_issues, regressed, rising;
};

absl::StatusOr<Overview> MakeOverview(QueryStore& store, Selection selection, bool by_environment,
                                      int64_t now_unix_nanos);

}  // namespace treefall
