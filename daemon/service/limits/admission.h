#pragma once

#include <condition_variable>
#include <cstddef>
#include <mutex>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "absl/status/status.h"
#include "daemon/service/monitoring/metrics.h"

namespace treefall {

// Bounds the memory of the requests under way. Each says what it is about to use. Together they
// stay within a budget, but for one at a time, so that a large request always gets its turn. Any
// thread may use it.
class Admission {
 public:
  // One request's share. It must not outlive the Admission.
  class Pass {
   public:
    explicit Pass(Admission& admission) : admission_(admission) {}
    Pass(const Pass&) = delete;
    Pass& operator=(const Pass&) = delete;
    ~Pass();

    // Waits briefly for room, and is Busy if there is none. ResourceExhausted, for good, if the
    // request would have more than any may.
    absl::Status Grow(size_t bytes);

    // Counts what it has toward a project, of which none may have over three quarters of the
    // budget. Busy at once if it would.
    absl::Status Join(const std::string& project);

    // As it is sent, and once it is decompressed.
    size_t largest_request() const { return admission_.largest_request_; }

   private:
    Admission& admission_;
    size_t bytes_ = 0;
    size_t counted_ = 0;  // Toward the budget.
    size_t joined_ = 0;
    std::string project_;
  };

  Admission(size_t budget, size_t largest_request, Metrics& metrics)
      : budget_(budget), largest_request_(largest_request), metrics_(metrics) {}

 private:
  absl::Status Refuse(const std::string& why);

  const size_t budget_;
  const size_t largest_request_;
  Metrics& metrics_;
  std::mutex mutex_;
  std::condition_variable room_;
  size_t used_ = 0;
  const Pass* exempt_ = nullptr;
  absl::flat_hash_map<std::string, size_t> by_project_;
};

}  // namespace treefall
