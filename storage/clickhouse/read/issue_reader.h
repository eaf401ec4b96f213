// Puts issues together from their patterns' counts.
#pragma once

#include <span>
#include <vector>

#include "storage/clickhouse/db/counts.h"
#include "storage/query_store.h"

namespace treefall::clickhouse {

// A head with all that was merged into it, or one of those alone.
struct Subject {
  Book book;
  uint64_t issue;
  bool is_alone = false;
};

// `activity` has the steps to count in. `totals` has those of their patterns, if they are at hand.
absl::StatusOr<std::vector<v1::Issue>> ReadIssues(const View& view,
                                                  std::span<const Subject> subjects,
                                                  const v1::Histogram& activity,
                                                  int64_t most_shapes,
                                                  const Totals* totals = nullptr);

absl::StatusOr<v1::GetIssueResponse> GetIssue(const View& view, const IdMatch& match, int64_t now);

absl::StatusOr<std::vector<HostSpread>> HostsOf(const View& view,
                                                const std::vector<IdMatch>& issues);

}  // namespace treefall::clickhouse
