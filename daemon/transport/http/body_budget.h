// Bounds the memory of the HTTP bodies that are arriving or waiting.
#pragma once

#include <cstddef>
#include <map>

#include "daemon/transport/http/http_server.h"

namespace treefall {

// Has a limit in total, and one for each sender. Not thread-safe.
class BodyBudget {
 public:
  explicit BodyBudget(size_t max_body_bytes) : max_body_bytes_(max_body_bytes) {}

  // Changes a body's size from `before` to `after`, and returns whether it is within the limits.
  bool Resize(const HttpHandler::Sender& sender, size_t before, size_t after) {
    total_bytes_ += after - before;
    const size_t sender_bytes = by_sender_[sender] += after - before;
    if (sender_bytes == 0) by_sender_.erase(sender);
    const size_t extra = after <= kSmallBodyBytes ? kShareBytes : 0;
    return after <= kTinyBodyBytes ||
           (sender_bytes <= (sender ? max_body_bytes_ : 0) + kShareBytes + extra &&
            total_bytes_ <= max_body_bytes_ + 4 * kShareBytes + 2 * extra);
  }

 private:
  static constexpr size_t kShareBytes = size_t{8} << 20;
  // Small bodies have higher limits, so that a few large ones cannot keep them out.
  static constexpr size_t kSmallBodyBytes = size_t{256} << 10;
  // Tiny bodies, such as that of a sign-in, are always accepted.
  static constexpr size_t kTinyBodyBytes = size_t{2} << 10;

  const size_t max_body_bytes_;
  size_t total_bytes_ = 0;
  std::map<HttpHandler::Sender, size_t> by_sender_;
};

}  // namespace treefall
