#include "daemon/service/triage/triage.h"

#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/service/query/selection.h"

namespace treefall {

template <typename Request>
absl::StatusOr<std::vector<v1::Issue>> Triage::Update(const Request& request,
                                                      const TriageRule& rule) const {
  TREEFALL_ASSIGN(const auto matches, ResolveIds(queries_, request.project(), request.ids()));
  return store_.UpdateIssues(matches, rule, NowUnixNanos());
}

absl::StatusOr<v1::SetStatusResponse> Triage::SetStatus(const v1::SetStatusRequest& request) const {
  const v1::Issue::Status status = request.status();
  if (status != v1::Issue::STATUS_OPEN && status != v1::Issue::STATUS_RESOLVED &&
      status != v1::Issue::STATUS_IGNORED) {
    return absl::InvalidArgumentError(
        "`status` must be STATUS_OPEN, STATUS_RESOLVED or STATUS_IGNORED");
  }
  if (status != v1::Issue::STATUS_RESOLVED && !request.in_release().empty()) {
    return absl::InvalidArgumentError("`in_release` goes only with STATUS_RESOLVED");
  }
  TREEFALL_ASSIGN(std::vector<v1::Issue> issues,
                  Update(request, SetIssueStatus(status, request.in_release())));
  v1::SetStatusResponse response;
  for (v1::Issue& issue : issues) *response.add_issues() = std::move(issue);
  return response;
}

absl::StatusOr<v1::MergeResponse> Triage::Merge(const v1::MergeRequest& request) const {
  TREEFALL_ASSIGN(std::vector<v1::Issue> issues, Update(request, MergeIssues()));
  v1::MergeResponse response;
  *response.mutable_issue() = std::move(issues.front());
  return response;
}

absl::StatusOr<v1::UnmergeResponse> Triage::Unmerge(const v1::UnmergeRequest& request) const {
  TREEFALL_ASSIGN(std::vector<v1::Issue> issues, Update(request, UnmergeIssues()));
  v1::UnmergeResponse response;
  for (v1::Issue& issue : issues) *response.add_issues() = std::move(issue);
  return response;
}

}  // namespace treefall
