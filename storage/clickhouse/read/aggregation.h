// Counts reports, those that retention has removed too. It takes from `counts` what that can tell,
// and reads the rest. docs/reference/retention.md says what that means for removed reports.
#pragma once

#include <string>

#include "storage/clickhouse/read/search.h"

namespace treefall::clickhouse {

struct Aggregation {
  enum class Key { kPatterns, kPatternsAndHosts, kDeploymentsAndHosts };

  Slice slice;
  Key key = Key::kPatterns;
  int64_t step_seconds = 0;  // As Grain has it.
  TimeRange times;
  // One condition on the host, for `reports` and for `counts`.
  std::string host, host_as_name;
};

// With the times and the hosts of a search.
Aggregation AggregationOf(const Search& search, Slice slice, Aggregation::Key key,
                          int64_t step_seconds = 0);

// Some reports that are all in one step. The same may be visited in several parts.
struct Subtotal {
  uint64_t project;
  uint64_t key;  // Of the pattern or the deployment.
  std::string_view host;
  uint64_t reports;
  TimeRange seen;
};

absl::Status RunAggregation(const View& view, const Aggregation& query,
                            absl::FunctionRef<void(const Subtotal&)> visit);

}  // namespace treefall::clickhouse
