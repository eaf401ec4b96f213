// Admission control: bounds the memory of the requests in progress.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <mutex>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "absl/status/status.h"
#include "daemon/service/monitoring/metrics.h"

namespace treefall {

// Each request reserves memory before it uses it. All reservations together stay within a budget,
// except that one request at a time is exempt, so that a large request always makes progress.
// Thread-safe.
class Admission {
 public:
  // One request's reservation. It must not outlive the Admission.
  class Reservation {
   public:
    explicit Reservation(Admission& admission) : admission_(admission) {}
    Reservation(const Reservation&) = delete;
    Reservation& operator=(const Reservation&) = delete;
    ~Reservation();

    // Reserves `bytes` more, waiting briefly if needed. Fails with OverloadedError if the budget
    // stays full, and with TooLargeError if the request would exceed the limit for a single
    // request.
    absl::Status Grow(size_t bytes);

    // Counts the reservation toward a project. Fails at once with OverloadedError if the project
    // has other requests and would hold over three quarters of the budget.
    absl::Status ChargeToProject(const std::string& project);

    // The limit applies both before and after decompression.
    size_t max_request_bytes() const { return admission_.max_request_bytes_; }

   private:
    Admission& admission_;
    size_t bytes_ = 0;
    size_t counted_ = 0;  // The part of `bytes_` that counts toward the budget.
    size_t project_bytes_ = 0;
    std::string project_;
  };

  Admission(size_t budget, size_t max_request_bytes, Metrics& metrics)
      : budget_(budget), max_request_bytes_(max_request_bytes), metrics_(metrics) {}

 private:
  absl::Status Refuse(const std::string& why);

  const size_t budget_;
  const size_t max_request_bytes_;
  Metrics& metrics_;
  std::mutex mutex_;
  std::condition_variable freed_;
  size_t used_ = 0;
  const Reservation* exempt_ = nullptr;
  absl::flat_hash_map<std::string, size_t> by_project_;
};

}  // namespace treefall
