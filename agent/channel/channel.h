// How the courier and the CLI call a daemon. The headers of gRPC and libcurl stay behind this one.
#pragma once

#include <google/protobuf/message_lite.h>

#include <chrono>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "agent/channel/call_status.h"
#include "agent/spool/paths.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall {

inline constexpr char kIngestMethod[] = "/treefall.v1.IngestService/Ingest";

// The most that a sender packs into one request. With the fields around it, that stays under the
// 1 MiB which nginx and other proxies accept by default.
inline constexpr size_t kRequestBudgetBytes = size_t{960} << 10;
// A longer Retry-After is not waited for.
inline constexpr std::chrono::seconds kMaxRetryAfter(30);

// Returns one destination for each server in the comma-separated list of `destination`. The order
// is random, so that a fleet spreads over the servers.
std::vector<spool::Destination> EachServerOf(const spool::Destination& destination);

// A channel to one server: gRPC for HOST:PORT, and HTTP/1.1 for a URL. With gRPC, calls rotate
// among those of the name's addresses that answer. With TLS, the daemon's certificate and name are
// verified. Not thread-safe.
class Channel {
 public:
  using Message = google::protobuf::MessageLite;

  enum class User { kCourier, kCli };
  enum class State { kConnecting, kConnected, kFailed };

  // Does not connect yet. Fails if the address is malformed or the CA certificates cannot be read.
  static absl::StatusOr<std::unique_ptr<Channel>> Open(const spool::Destination& destination,
                                                       User user);
  virtual ~Channel() = default;

  // Connects, and waits for the outcome. After kFailed, a call fails at once and gives the cause.
  virtual State Connect(std::chrono::seconds timeout) = 0;

  // Calls the unary `method`, such as kIngestMethod, once for each request, with several calls in
  // flight. For each call in order, fills `response` and calls `receive`, until that returns false.
  // `timeout` limits the wait for each response, and does not count the time spent in `receive`.
  virtual void CallEach(const std::string& method, std::span<const Message* const> requests,
                        Message& response, std::chrono::seconds timeout,
                        absl::FunctionRef<bool(const CallStatus&)> receive) = 0;

  CallStatus Call(const std::string& method, const Message& request, Message& response,
                  std::chrono::seconds timeout);

  // Like Call, for a request that may be large and that is harmless to repeat. A proxy may enforce
  // a size limit with any error, a reset or silence, so after such a failure this compresses the
  // request and experiments with `empty`, a request that changes nothing. If the result
  // IsOversized, the caller should halve the request.
  CallStatus CallLarge(const std::string& method, const Message& request, const Message& empty,
                       Message& response, std::chrono::seconds timeout);

  // CallLarge for kIngestMethod. If a request of one report cannot pass a proxy, this sends the
  // report without its bulkiest parts.
  CallStatus Ingest(const v1::IngestRequest& request, v1::IngestResponse& response,
                    std::chrono::seconds timeout);

  // Calls a server-streaming method. For each message, fills `response` and calls `receive`. The
  // call is cancelled once `should_stop`, which is polled several times a second, returns true.
  virtual CallStatus Stream(const std::string& method, const Message& request, Message& response,
                            absl::FunctionRef<void()> receive,
                            absl::FunctionRef<bool()> should_stop) = 0;

 protected:
  bool ShouldCompress(size_t request_bytes) const {
    return request_bytes > max_uncompressed_bytes_;
  }

 private:
  // Compressing takes longer than sending on a local network, so only requests that need it are.
  size_t max_uncompressed_bytes_ = 1'000'000;
};

}  // namespace treefall
