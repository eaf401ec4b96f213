#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "storage/store.h"
#include "treefall/v1/query.pb.h"

namespace treefall {

// Does what query.proto says of QueryService, for any transport. Any thread may call any method.
class Queries {
 public:
  // `store` must outlive it.
  explicit Queries(Store& store) : store_(store) {}

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const v1::ListIssuesRequest& request) const;
  absl::StatusOr<v1::ListReportsResponse> ListReports(const v1::ListReportsRequest& request) const;
  absl::StatusOr<v1::GetReportResponse> GetReport(const v1::GetReportRequest& request) const;
  absl::StatusOr<v1::FormatTracebackResponse> FormatTraceback(
      const v1::FormatTracebackRequest& request) const;

 private:
  absl::StatusOr<v1::Report> WholeReport(const std::string& project, const std::string& id) const;

  Store& store_;
};

}  // namespace treefall
