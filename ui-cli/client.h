#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "absl/status/statusor.h"
#include "treefall/v1/query.pb.h"
#include "ui-cli/settings.h"

namespace treefall::cli {

// The daemon's services, without gRPC's headers. Errors keep their gRPC code, and their messages
// are ready to print: they name the cause and the mend.
class Client {
 public:
  // Gets each answer, in the order of the requests. An error from it stops the rest.
  template <typename Response>
  using Receiver = std::function<absl::Status(absl::StatusOr<Response>)>;

  // Checks the address and the token. The first call connects, and does not wait for a daemon.
  static absl::StatusOr<Client> Create(const Settings& settings);

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const v1::ListIssuesRequest& request) const;
  absl::StatusOr<v1::ListReportsResponse> ListReports(const v1::ListReportsRequest& request) const;

  // These keep several calls under way, so that a long list does not pay a round trip for each.
  // They return the error that stopped `receive`.
  absl::Status GetReports(const std::vector<v1::GetReportRequest>& requests,
                          const Receiver<v1::GetReportResponse>& receive) const;
  absl::Status FormatTracebacks(const std::vector<v1::FormatTracebackRequest>& requests,
                                const Receiver<v1::FormatTracebackResponse>& receive) const;

 private:
  class Connection;

  explicit Client(std::shared_ptr<Connection> connection) : connection_(std::move(connection)) {}

  std::shared_ptr<Connection> connection_;
};

}  // namespace treefall::cli
