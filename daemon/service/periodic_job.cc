#include "daemon/service/periodic_job.h"

#include <spdlog/spdlog.h>

#include <condition_variable>

#include "common/exceptions.h"
#include "storage/model/cancellation.h"

namespace treefall {

std::jthread RunPeriodically(const char* what, std::chrono::seconds retry_delay,
                             std::function<absl::Status()> job) {
  return std::jthread([=, job = std::move(job)](const std::stop_token& stop) {
    const CancellationScope scope([&] { return stop.stop_requested(); });
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any sleeper;
    for (absl::Status previous; !stop.stop_requested();) {
      const absl::Status status = CatchExceptions(job);
      if (!status.ok() && status.code() != previous.code() && !absl::IsCancelled(status)) {
        spdlog::error("cannot {}: {}", what, std::string(status.message()));
      }
      previous = status;
      sleeper.wait_for(lock, stop, status.ok() ? kJobInterval : retry_delay, [] { return false; });
    }
  });
}

}  // namespace treefall
