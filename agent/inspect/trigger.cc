
#include "agent/inspect/trigger.h"

#include "absl/strings/str_cat.h"

namespace treefall::inspect {

Occasion Crash(std::string mechanism, pid_t thread, const siginfo_t& signal) {
  return {.mechanism = std::move(mechanism), .thread = thread, .signal = signal};
}

Occasion Hang(pid_t thread, int64_t millis) {
  return {"hang", v1::LEVEL_ERROR, "Hang",
          absl::StrCat("no heartbeat for ", static_cast<double>(millis) / 1000, " s"), thread};
}

Occasion Snapshot(std::string mechanism, std::string message) {
  return {std::move(mechanism), v1::LEVEL_INFO, "Snapshot", std::move(message)};
}

}  // namespace treefall::inspect
