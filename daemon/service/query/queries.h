// Reads issues and reports.
#pragma once

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "daemon/service/query/download.h"
#include "daemon/service/remap/loading_cache.h"
#include "storage/store.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

// Implements QueryService of query.proto and DownloadService, for any transport. Thread-safe.
class Queries {
 public:
  // The arguments must outlive this object.
  Queries(StoreParts<QueryStore, SourceStore> store, LoadingCache& text_cache)
      : store_(store), sources_(store), text_cache_(text_cache) {}

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const v1::ListIssuesRequest& request) const;
  absl::StatusOr<v1::GetIssueResponse> GetIssue(const v1::GetIssueRequest& request) const;
  absl::StatusOr<v1::ListReportsResponse> ListReports(const v1::ListReportsRequest& request) const;
  absl::StatusOr<v1::GetReportResponse> GetReport(const v1::GetReportRequest& request) const;
  absl::StatusOr<v1::FormatTracebackResponse> FormatTraceback(
      const v1::FormatTracebackRequest& request) const;
  absl::StatusOr<v1::GetTreeResponse> GetTree(const v1::GetTreeRequest& request) const;
  absl::StatusOr<v1::GetStatsResponse> GetStats(const v1::GetStatsRequest& request) const;
  absl::StatusOr<v1::GetDebugFileResponse> GetDebugFile(
      const v1::GetDebugFileRequest& request) const {
    return DownloadDebugFile(request, sources_);
  }

  // Streams new reports until `send` returns false or `is_cancelled` returns true. It polls
  // `is_cancelled` several times a second.
  absl::Status Tail(const v1::TailRequest& request,
                    absl::FunctionRef<bool(const v1::TailResponse&)> send,
                    absl::FunctionRef<bool()> is_cancelled) const;

 private:
  QueryStore& store_;
  SourceStore& sources_;
  LoadingCache& text_cache_;
};

}  // namespace treefall
