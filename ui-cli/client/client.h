// The CLI's client for the daemon's services.
#pragma once

#include <chrono>
#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "absl/status/statusor.h"
#include "common/status_macros.h"
#include "treefall/v1/admin.pb.h"
#include "treefall/v1/ingest.pb.h"
#include "treefall/v1/query.pb.h"
#include "treefall/v1/upload.pb.h"
#include "ui-cli/command_line/settings.h"

namespace treefall::cli {

// Errors keep their gRPC code. Their messages are ready to print, and name the cause and the fix.
class Client {
 public:
  static constexpr std::chrono::seconds kTimeout{120};
  static constexpr std::chrono::seconds kLongTimeout{3600};

  // Receives each response, in the order of the requests. If it returns an error, the remaining
  // calls are cancelled.
  template <typename Response>
  using Receiver = std::function<absl::Status(absl::StatusOr<Response>)>;

  // Validates the address and the token, and chooses a daemon that answers if there are several.
  // Calls fail at once when no daemon is running.
  static absl::StatusOr<Client> Create(const Settings& settings);

  // Calls the RPC that takes this type of request, as in Call<v1::MergeResponse>(merge_request).
  template <typename Response>
  absl::StatusOr<Response> Call(const google::protobuf::Message& request,
                                std::chrono::seconds timeout = kTimeout) const {
    Response response;
    TREEFALL_TRY(CallInto(request, response, timeout));
    return response;
  }

  absl::Status Backup(const std::function<absl::Status(const v1::BackupResponse&)>& receive) const;

  // These two retry while the daemon is busy or the project is over its quota, and print a notice.
  // `request` must be an intake::ReportBatch's. It is sent in as many parts as it needs.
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

  absl::Status CallInto(const google::protobuf::Message& request,
                        google::protobuf::Message& response, std::chrono::seconds timeout) const;

  std::shared_ptr<Connection> connection_;
};

// Whether the daemon was unreachable or unavailable. That includes a failed handshake, which a
// proxy with no daemon behind it can cause.
bool IsOutOfReach(const absl::Status& error);

// Whether the request must be smaller to reach the daemon.
bool IsOversized(const absl::Status& error);

// Returns the part of the query that caused an error of the Client, if the daemon named one.
std::optional<v1::QueryError> BlamedTerm(const absl::Status& error);

}  // namespace treefall::cli
