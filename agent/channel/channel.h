// How the courier and the CLI call a daemon. gRPC's headers stay behind this one.
#pragma once

#include <google/protobuf/message_lite.h>

#include <chrono>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "agent/spool/paths.h"

namespace treefall {

inline constexpr char kIngestMethod[] = "/treefall.v1.IngestService/Ingest";

// How a call ended. Callers branch on `kind`, and never on `message`.
struct CallStatus {
  enum class Kind {
    kOk,
    kNoDaemon,       // There is no connection.
    kTlsFailed,      // The daemon may be up, but these TLS settings cannot reach it.
    kTimedOut,       // No response came in time.
    kUnavailable,    // The server is up, but it is stopping or its store is down.
    kBusy,           // The daemon is overloaded, or the project is over its quota.
    kThrottled,      // A limit that has no reason, such as a proxy's. It may be on rate or on size.
    kTooLarge,       // The request is over a size limit.
    kInvalid,        // The request is malformed.
    kAccessRefused,  // The token is missing, unknown or insufficient.
    kOther,
  };

  Kind kind = Kind::kOk;
  absl::StatusCode code = absl::StatusCode::kOk;
  // The server's text, or the reason why there is no connection.
  std::string message;
  std::string details;

  bool ok() const { return kind == Kind::kOk; }
};

// Returns one destination for each server in the comma-separated list of `destination`. The order
// is random, so that a fleet spreads over the servers.
std::vector<spool::Destination> EachServerOf(const spool::Destination& destination);

// A gRPC channel to one server. If the server's name has several addresses, calls rotate among
// those that answer. With TLS, the daemon's certificate and name are verified. Not thread-safe.
class Channel {
 public:
  using Message = google::protobuf::MessageLite;

  enum class User { kCourier, kCli };
  enum class State { kConnecting, kConnected, kFailed };

  // Does not connect yet. Fails with InvalidArgument if the CA certificates cannot be read.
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

  // Like Call, for a request that may be large. A proxy, gRPC itself and older daemons do not say
  // whether a limit is on rate or on size, so this finds out by experiment. The result is kTooLarge
  // if `request` is refused every time while `empty`, a request that changes nothing, always
  // passes.
  CallStatus CallLarge(const std::string& method, const Message& request, const Message& empty,
                       Message& response, std::chrono::seconds timeout);

  // Calls a server-streaming method. For each message, fills `response` and calls `receive`. The
  // call is cancelled once `should_stop`, which is polled several times a second, returns true.
  virtual CallStatus Stream(const std::string& method, const Message& request, Message& response,
                            absl::FunctionRef<void()> receive,
                            absl::FunctionRef<bool()> should_stop) = 0;
};

}  // namespace treefall
