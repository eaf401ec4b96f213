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

// The daemon's services, without gRPC's headers. Errors keep their gRPC code, and their messages
// are ready to print: they name the cause and the mend.
class Client {
 public:
  // Gets each answer, in the order of the requests. An error from it stops the rest.
  template <typename Response>
  using Receiver = std::function<absl::Status(absl::StatusOr<Response>)>;

  // Checks the address and the token. Of several daemons, it chooses one that answers. No call
  // waits for a daemon to come.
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

  // These two wait while the daemon is busy or the project over its quota, and say so.
  absl::StatusOr<v1::IngestResponse> Ingest(const v1::IngestRequest& request) const;
  // With files, it waits up to an hour, as the daemon mends reports before it answers.
  absl::StatusOr<v1::UploadResponse> Upload(const v1::UploadRequest& request) const;

  // These keep several calls under way, so that a long list does not pay a round trip for each.
  // They return the error that stopped `receive`.
  absl::Status GetReports(const std::vector<v1::GetReportRequest>& requests,
                          const Receiver<v1::GetReportResponse>& receive) const;
  absl::Status FormatTracebacks(const std::vector<v1::FormatTracebackRequest>& requests,
                                const Receiver<v1::FormatTracebackResponse>& receive) const;

  // Gives `receive` each answer until `stop`, which is asked several times a second, says so; only
  // then is the result OK. A stream that broke or ended is Unavailable.
  absl::Status Tail(const v1::TailRequest& request,
                    const std::function<absl::Status(const v1::TailResponse&)>& receive,
                    const std::function<bool()>& stop) const;

 private:
  class Connection;

  explicit Client(std::shared_ptr<Connection> connection) : connection_(std::move(connection)) {}

  std::shared_ptr<Connection> connection_;
};

// Whether a call failed for want of a daemon, or in a way that a proxy with none behind it can
// cause.
bool IsOutOfReach(const absl::Status& error);

// The part of the query that an error of the Client blames, if it blames one.
std::optional<v1::QueryError> BlamedTerm(const absl::Status& error);

}  // namespace treefall::cli
