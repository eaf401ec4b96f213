// Counts reports, including those that retention has removed. It uses `counts` where it can, and
// reads `reports` for the rest. docs/reference/retention.md says how exact that is.
#pragma once

#include <string>

#include "storage/clickhouse/read/search.h"

namespace treefall::clickhouse {

// Which reports to count, and what to group them by.
struct Aggregation {
  enum class Key { kPatterns, kPatternsAndHosts, kDeploymentsAndHosts };

  Slice slice;
  Key key = Key::kPatterns;
  int64_t step_seconds = 0;  // The step of time to group by, or 0 for none.
  TimeRange times;
  // The same condition on the host, written for `reports` and for `counts`.
  std::string host, host_as_name;
};

// Returns an aggregation with the search's conditions on time and host.
Aggregation AggregationOf(const Search& search, Slice slice, Aggregation::Key key,
                          int64_t step_seconds = 0);

// A number of reports within one step. One group may be visited in several parts.
struct Subtotal {
  uint64_t project;
  uint64_t key;  // The pattern's key, or the deployment.
  std::string_view host;
  uint64_t reports;
  TimeRange seen;
};

absl::Status RunAggregation(const View& view, const Aggregation& query,
                            absl::FunctionRef<void(const Subtotal&)> visit);

}  // namespace treefall::clickhouse
