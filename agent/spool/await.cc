#include "agent/spool/await.h"

#include "agent/spool/control.h"
#include "agent/spool/segment_reader.h"

namespace treefall::spool {

void AwaitDelivery(const std::string& chosen, const Destination& destination) {
  const int64_t deadline = CoarseMillis() + kExitWaitMillis;
  for (const std::string& folder : Places(chosen, destination)) {
    if (!IsOwnFolder(folder)) continue;
    const std::optional<Control> control = Control::Open(folder);
    for (int64_t left = 0; control && (left = deadline - CoarseMillis()) > 0;) {
      const uint32_t progress = (*control)->progress;
      if (!HasUndelivered(folder) || (*control)->daemon != DaemonState::kPresumedUp) break;
      control->AwaitProgress(progress, left);
    }
  }
}

}  // namespace treefall::spool
