// Changes the status of issues, and merges and unmerges them.
#pragma once

#include <vector>

#include "absl/status/statusor.h"
#include "storage/store.h"
#include "treefall/v1/admin.pb.h"

namespace treefall {

// Implements the issue methods of admin.proto, for any transport. Thread-safe.
class Triage {
 public:
  // `store` must outlive this object.
  explicit Triage(StoreParts<QueryStore, TriageStore> store) : queries_(store), store_(store) {}

  absl::StatusOr<v1::SetStatusResponse> SetStatus(const v1::SetStatusRequest& request) const;
  absl::StatusOr<v1::MergeResponse> Merge(const v1::MergeRequest& request) const;
  absl::StatusOr<v1::UnmergeResponse> Unmerge(const v1::UnmergeRequest& request) const;

 private:
  // Applies `rule` to the issues that the request's `project` and `ids` name.
  template <typename Request>
  absl::StatusOr<std::vector<v1::Issue>> Update(const Request& request,
                                                const TriageRule& rule) const;

  QueryStore& queries_;
  TriageStore& store_;
};

}  // namespace treefall
