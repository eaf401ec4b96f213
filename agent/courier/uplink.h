#pragma once

#include <memory>
#include <string>

#include "agent/spool/place.h"
#include "treefall/v1/ingest.pb.h"

namespace treefall::courier {

struct CallResult {
  enum class Kind {
    kOk,
    kRetry,         // The daemon is down, busy or cannot write.
    kTokenRefused,  // Nothing will pass with this token.
    kTlsFailed,     // Nor with these settings for TLS.
    kBadRequest,    // This request will never pass, though its parts may.
  };
  Kind kind = Kind::kOk;
  std::string message;
  // It has asked for a pause, which going to another daemon would cheat it of.
  bool is_busy = false;

  bool ok() const { return kind == Kind::kOk; }
};

// The way to a daemon, or to any of several.
class Uplink {
 public:
  static std::unique_ptr<Uplink> To(const spool::Destination& destination);
  virtual ~Uplink() = default;

  // One call, bounded in time.
  virtual CallResult Ingest(const v1::IngestRequest& request, v1::IngestResponse* response) = 0;
};

}  // namespace treefall::courier
