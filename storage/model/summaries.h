// What a Store tells of many reports at once, for dashboards, alerts and metrics.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "absl/status/status.h"
#include "absl/status/statusor.h"
#include "storage/model/report_filter.h"
#include "storage/model/time_ranges.h"
#include "storage/model/triage.h"
#include "treefall/v1/query.pb.h"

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

// Puts an issue together from the counts of its patterns, and chooses the reports that stand for
// it.

// Some reports, counted.
struct ReportCount {
  void Add(const ReportCount& other);
  // Orders counts by their newest report.
  std::pair<int64_t, uint64_t> last() const { return {seen.last, newest}; }

  int64_t reports = 0;
  TimeRange seen = TimeRange::None();
  // The arrival number of the report at the end of `seen` and, in a shape's count, its message.
  uint64_t newest = 0;
  std::string message;
};

// The type of a leaf, and where it was raised.
struct LeafLocation {
  std::string type, file, function;
  std::optional<int32_t> line;
};

// Adds up one issue, with or without the issues that were merged into it.
class IssueSummary {
 public:
  // Call it once for each pattern. `leaf` is the pattern's first leaf that is in the issue.
  void AddPattern(const std::string& release, const std::string& environment,
                  const ReportCount& total, LeafLocation leaf);
  // Adds a message shape of the pattern that was added last, and says whether `leaf` had it.
  void AddShape(const std::string& shape, const ReportCount& count, bool is_of_first_leaf);

  // Returns the issue with all but its activity. `key` is an encoded v1::IssueKey.
  absl::StatusOr<v1::Issue> ToIssue(std::string_view project, uint64_t id, const std::string& key,
                                    const TriageState& triage, int64_t max_shapes) const;
  // Gives `response` the issue's most frequent releases, environments and hosts.
  void AddBreakdown(const ReportsByValue& hosts, v1::GetIssueResponse& response) const;

 private:
  ReportCount total_;
  ReportsByValue releases_, environments_;
  absl::flat_hash_map<std::string, ReportCount> shapes_;
  // An issue shows the leaf and the message of its newest report.
  bool is_last_pattern_newest_ = false;
  LeafLocation newest_leaf_;
  ReportCount newest_leaf_shapes_;
};

// How many of a pattern's newest reports stand for it in a tree, given the number of patterns and
// how many exceptions the earlier patterns' examples had.
int64_t ExamplesPerPattern(int64_t patterns, int64_t exceptions_so_far);

// How many of a pattern's `reports` an example stands for. The newest, at index 0, stands for all
// that are not examples too.
inline uint64_t WeightOfExample(size_t index, size_t examples, uint64_t reports) {
  return index == 0 && reports > examples ? reports - (examples - 1) : 1;
}

}  // namespace treefall
