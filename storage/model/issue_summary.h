// Puts an issue together from the counts of its patterns, and chooses the reports that stand for
// it.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "storage/model/overviews.h"
#include "storage/model/time_ranges.h"
#include "storage/model/triage.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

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
