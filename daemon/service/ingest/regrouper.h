// Groups a project's stored reports again, after an upload or a change to its grouping rules.
#pragma once

#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "analysis/grouping/key_sources.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/ingest/project_rules.h"
#include "daemon/service/remap/loading_cache.h"
#include "storage/ingest_store.h"

namespace treefall {

// Some or all of the reports of a stored pattern, and the pattern that the rules would give them.
struct RegroupedReports {
  const StoredPattern& stored;
  PatternRecord& rebuilt;
  uint64_t count;
};

// Returns each pair of a stored membership and one of `issues` that have a leaf in common.
template <typename Issue>
auto PairByLeaf(const StoredPattern& stored, const std::vector<Issue>& issues) {
  absl::flat_hash_map<uint32_t, const StoredPattern::Membership*> by_leaf;
  for (const StoredPattern::Membership& membership : stored.issues) {
    for (const uint32_t leaf : membership.leaves) by_leaf[leaf] = &membership;
  }
  std::set<std::pair<const StoredPattern::Membership*, const Issue*>> pairs;
  for (const Issue& issue : issues) {
    for (const uint32_t leaf : issue.leaves) {
      if (const auto found = by_leaf.find(leaf); found != by_leaf.end())
        pairs.emplace(found->second, &issue);
    }
  }
  return pairs;
}

// It holds one batch of patterns and one page of reports at a time, and a CancellationScope can
// cancel it between them. If a change is interrupted, repeating the call does the rest. Where a
// method takes an `issue`, it reads the patterns of that merge root, or else all of the project's.
class Regrouper {
 public:
  // The pattern's frames are as users see them, so IssuesOf can read its outline.
  using PatternTest = absl::FunctionRef<bool(const StoredPattern&, KeySources&)>;

  // The references must outlive this object.
  Regrouper(std::string project, IngestStore& store, AnalysisCache& analysis_cache,
            LoadingCache& text_cache)
      : project_(std::move(project)),
        store_(store),
        analysis_cache_(analysis_cache),
        text_cache_(text_cache) {}

  const std::string& project() const { return project_; }

  // Visits the project's patterns until `visit` returns false.
  absl::Status VisitPatterns(PatternTest visit) const;

  // Shows `visit` what `rules` would make of the reports, and stops at its first error.
  absl::Status Preview(uint64_t issue, const ProjectRules& rules,
                       absl::FunctionRef<absl::Status(const RegroupedReports&)> visit) const;

  // Rebuilds the patterns that are `affected`, and stores the results that `accept` returns true
  // for. `accept` may edit the rebuilt issues. Returns how many reports changed.
  absl::StatusOr<uint64_t> Apply(std::optional<uint64_t> issue, const ProjectRules& rules,
                                 PatternTest affected,
                                 absl::FunctionRef<bool(const RegroupedReports&)> accept) const;

  // Remaps and regroups the reports of a release that were stored before its latest upload. Returns
  // how many changed. A pattern whose analysis fails stays as it is, and is postponed.
  absl::StatusOr<uint64_t> ReprocessRelease(const v1::GroupingRules& rules,
                                            const std::string& release) const;

  // Analyses each postponed pattern again. Returns the first failure, after it has tried them all.
  absl::Status ReprocessPostponed(const ProjectRules& rules) const;

 private:
  class Batch;
  using Decision = absl::FunctionRef<absl::StatusOr<bool>(const RegroupedReports&)>;

  // Stops when `visit` returns false or an error.
  absl::Status VisitBatches(std::optional<uint64_t> issue,
                            absl::FunctionRef<absl::StatusOr<bool>(Batch&)> visit) const;
  absl::StatusOr<uint64_t> Regroup(std::optional<uint64_t> issue, const ProjectRules& rules,
                                   PatternTest affected, Decision accept) const;
  absl::StatusOr<uint64_t> RegroupEachReport(Batch& batch, const StoredPattern& stored,
                                             const ProjectRules& rules, Decision accept) const;

  const std::string project_;
  IngestStore& store_;
  AnalysisCache& analysis_cache_;
  LoadingCache& text_cache_;
};

}  // namespace treefall
