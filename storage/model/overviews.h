// What a Store tells of many reports at once, for dashboards, alerts and metrics.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "storage/model/report_filter.h"
#include "storage/model/time_ranges.h"

namespace treefall {

// How finely to count.
struct Grain {
  bool by_host = false;
  // If above 0, and not by host: by steps of so many seconds, counted from 1970.
  int64_t step_seconds = 0;
};

// Some reports that have all this in common. It lasts as long as the call that is given it.
struct Cell {
  std::string_view project;
  std::string_view release;
  std::string_view environment;
  std::span<const IssueState> issues;  // A store may leave them out if it is by host.
  std::string_view host;               // If it is by host.
  uint64_t reports = 0;
  // By steps, any time within the step.
  TimeRange seen;
};

using CellVisitor = absl::FunctionRef<void(const Cell&)>;

struct HostSpread {
  uint64_t hosts = 0;
  // The first few, with the most reports first.
  std::vector<std::string> most;
};

// The empty name is no host's.
HostSpread SpreadOf(const absl::flat_hash_map<std::string, uint64_t>& reports_by_host);

struct ProjectFacts {
  std::string name;
  int64_t number = 0;
  uint64_t reports = 0;
  // By host, how many reports its senders had to drop.
  std::vector<std::pair<std::string, uint64_t>> dropped;
};

// Something that a report did to an issue.
struct News {
  enum class Kind { kNew = 1, kRegressed = 2 };

  Kind kind;
  std::string project;
  std::string issue;  // As it is called now.
};

struct NewsPage {
  std::vector<News> news;
  std::string cursor;
};

struct StoreLoad {
  uint64_t bytes = 0;  // 0 if it cannot be measured now.
  // That wait for a commit.
  uint64_t queued_requests = 0;
  uint64_t queued_bytes = 0;
};

}  // namespace treefall
