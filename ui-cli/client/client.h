// The CLI's client for the daemon's gRPC services.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "absl/status/statusor.h"
#include "treefall/v1/admin.pb.h"
#include "treefall/v1/ingest.pb.h"
#include "treefall/v1/query.pb.h"
#include "treefall/v1/upload.pb.h"
#include "ui-cli/command_line/settings.h"

namespace treefall::cli {

// Errors keep their gRPC code. Their messages are ready to print, and name the cause and the fix.
class Client {
 public:
  // Receives each response, in the order of the requests. If it returns an error, the remaining
  // calls are cancelled.
  template <typename Response>
  using Receiver = std::function<absl::Status(absl::StatusOr<Response>)>;

  // Validates the address and the token, and chooses a daemon that answers if there are several.
  // Calls fail at once when no daemon is running.
  static absl::StatusOr<Client> Create(const Settings& settings);

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const v1::ListIssuesRequest& request) const;
  absl::StatusOr<v1::ListReportsResponse> ListReports(const v1::ListReportsRequest& request) const;
  absl::StatusOr<v1::GetIssueResponse> GetIssue(const v1::GetIssueRequest& request) const;
  absl::StatusOr<v1::GetTreeResponse> GetTree(const v1::GetTreeRequest& request) const;
  absl::StatusOr<v1::GetStatsResponse> GetStats(const v1::GetStatsRequest& request) const;
  absl::StatusOr<v1::SetStatusResponse> SetStatus(const v1::SetStatusRequest& request) const;
  absl::StatusOr<v1::MergeResponse> Merge(const v1::MergeRequest& request) const;
  absl::StatusOr<v1::UnmergeResponse> Unmerge(const v1::UnmergeRequest& request) const;
  absl::StatusOr<v1::AddProjectResponse> AddProject(const v1::AddProjectRequest& request) const;
  absl::StatusOr<v1::ListProjectsResponse> ListProjects() const;
  absl::StatusOr<v1::DeleteProjectResponse> DeleteProject(
      const v1::DeleteProjectRequest& request) const;
  absl::StatusOr<v1::CreateTokenResponse> CreateToken(const v1::CreateTokenRequest& request) const;
  absl::StatusOr<v1::ListTokensResponse> ListTokens(const v1::ListTokensRequest& request) const;
  absl::StatusOr<v1::RevokeTokenResponse> RevokeToken(const v1::RevokeTokenRequest& request) const;
  absl::Status Backup(const std::function<absl::Status(const v1::BackupResponse&)>& receive) const;

  // These two retry while the daemon is busy or the project is over its quota, and print a notice.
  absl::StatusOr<v1::IngestResponse> Ingest(const v1::IngestRequest& request) const;
  // With files, it waits up to an hour, because the daemon reprocesses reports before it answers.
  absl::StatusOr<v1::UploadResponse> Upload(const v1::UploadRequest& request) const;

  // These keep several calls in flight, so that a long list does not cost a round trip per item.
  // They return the first error of `receive`, or a timeout.
  absl::Status GetReports(const std::vector<v1::GetReportRequest>& requests,
                          const Receiver<v1::GetReportResponse>& receive) const;
  absl::Status FormatTracebacks(const std::vector<v1::FormatTracebackRequest>& requests,
                                const Receiver<v1::FormatTracebackResponse>& receive) const;

  // Passes each response to `receive` until `stop`, which is polled several times a second, returns
  // true. Only then is the result OK. A stream that broke or ended is Unavailable.
  absl::Status Tail(const v1::TailRequest& request,
                    const std::function<absl::Status(const v1::TailResponse&)>& receive,
                    const std::function<bool()>& stop) const;

 private:
  class Connection;

  explicit Client(std::shared_ptr<Connection> connection) : connection_(std::move(connection)) {}

  std::shared_ptr<Connection> connection_;
};

// Whether the daemon was unreachable or unavailable. That includes a failed handshake, which a
// proxy with no daemon behind it can cause.
bool IsOutOfReach(const absl::Status& error);

// Returns the part of the query that caused an error of the Client, if the daemon named one.
std::optional<v1::QueryError> BlamedTerm(const absl::Status& error);

}  // namespace treefall::cli
