#pragma once

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "daemon/service/remap/loading_cache.h"
#include "storage/store.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

// Does what query.proto says of QueryService, for any transport. Any thread may call any method.
class Queries {
 public:
  // The arguments must outlive it.
  Queries(StoreParts<QueryStore, SourceStore> store, OnceCache& texts)
      : store_(store), sources_(store), texts_(texts) {}

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const v1::ListIssuesRequest& request) const;
  absl::StatusOr<v1::GetIssueResponse> GetIssue(const v1::GetIssueRequest& request) const;
  absl::StatusOr<v1::ListReportsResponse> ListReports(const v1::ListReportsRequest& request) const;
  absl::StatusOr<v1::GetReportResponse> GetReport(const v1::GetReportRequest& request) const;
  absl::StatusOr<v1::FormatTracebackResponse> FormatTraceback(
      const v1::FormatTracebackRequest& request) const;
  absl::StatusOr<v1::GetTreeResponse> GetTree(const v1::GetTreeRequest& request) const;
  absl::StatusOr<v1::GetStatsResponse> GetStats(const v1::GetStatsRequest& request) const;

  // Blocks until `send` returns false, or `is_over`, which it asks several times a second, true.
  absl::Status Tail(const v1::TailRequest& request,
                    absl::FunctionRef<bool(const v1::TailResponse&)> send,
                    absl::FunctionRef<bool()> is_over) const;

 private:
  QueryStore& store_;
  SourceStore& sources_;
  OnceCache& texts_;
};

}  // namespace treefall
