// The courier's connection to a daemon, or to any of several.
#pragma once

#include <memory>
#include <string>

#include "agent/spool/paths.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall::courier {

struct CallResult {
  enum class Kind {
    kOk,
    kRetry,         // The daemon is down or cannot write.
    kBusy,          // The daemon or a proxy is overloaded, or the project is over its quota.
    kTokenRefused,  // No request will pass with this token.
    kTlsFailed,     // No request will pass with these TLS settings.
    kBadRequest,    // The daemon will never accept this request, though it may accept its parts.
    kBlocked,       // The same seems true of a proxy, but that is no ground to drop a report.
  };
  Kind kind = Kind::kOk;
  std::string message;
  // With kRetry: the daemon is in reach, so a part of the request may be what fails.
  bool may_pass_in_parts = false;

  bool ok() const { return kind == Kind::kOk; }
};

class Uplink {
 public:
  static std::unique_ptr<Uplink> To(const spool::Destination& destination);
  virtual ~Uplink() = default;

  // Returns within a bounded time, even if no daemon answers.
  virtual CallResult Ingest(const v1::IngestRequest& request, v1::IngestResponse* response) = 0;
};

}  // namespace treefall::courier
