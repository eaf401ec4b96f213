// What a Store tells of many reports at once, for dashboards, alerts and metrics.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include <algorithm>
#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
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

// A number of reports for each value, such as each host.
using ReportsByValue = absl::flat_hash_map<std::string, uint64_t>;

// The `limit` values that have the most reports, in that order. Ties are in order of value.
std::vector<std::pair<std::string, uint64_t>> Largest(const ReportsByValue& counts, size_t limit);

// What reports can be counted by.
struct Facet {
  enum class Kind { kProject, kRelease, kEnvironment, kHost, kType, kIssue, kLevel, kHour, kTag };

  // The cells that a store must count. Tags are not in cells: each report is read for them.
  Grain grain() const;
  // Whether to count with FacetCounts::AddCell, and not AddPattern.
  bool is_by_cell() const { return kind == Kind::kHost || kind == Kind::kHour; }
  bool needs_issues() const { return kind == Kind::kIssue || kind == Kind::kType; }
  bool needs_outline() const { return kind == Kind::kType; }

  Kind kind;
  std::string tag;  // The name, for kTag.
};

// The parts of a pattern that facets look at. `issues` and `outline` may be empty unless the facet
// needs them.
struct FacetSubject {
  std::string_view project, release, environment;
  v1::Level level;
  const PatternIssues& issues;
  const v1::Report& outline;
};

struct FacetCounts {
  // Counts the reports of one cell, for kHost and kHour.
  void AddCell(const Facet& facet, std::string_view host, int64_t time, uint64_t cell_reports);
  // Counts reports of one pattern under each of its values, for the other kinds but kTag.
  absl::Status AddPattern(const Facet& facet, const FacetSubject& pattern,
                          uint64_t pattern_reports);

  // The empty value has the reports that have none. An hour is a decimal count since 1970, and a
  // level is the name of a v1::Level.
  ReportsByValue by_value;
  uint64_t reports = 0;
};

// Adds to a count of dropped reports. Senders choose these numbers, so the sum stops at `max`.
inline void AddDropped(uint64_t more, uint64_t& sum, uint64_t max = INT64_MAX) {
  sum += std::min(more, max - sum);
}

struct HostSpread {
  uint64_t hosts = 0;
  // The first few, with the most reports first.
  std::vector<std::string> most;
};

// The empty name is no host's.
HostSpread SpreadOf(const ReportsByValue& reports_by_host);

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
