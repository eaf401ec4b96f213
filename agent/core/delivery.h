// Starts the processes that deliver a spool, and that watch the delivery.
#pragma once

#include <cstdint>
#include <string>

#include "agent/spool/control.h"
#include "agent/spool/paths.h"

namespace treefall::agent {

// Where reports go, and through which spool and courier.
struct Delivery {
  spool::Destination destination;
  std::string spool;    // The folder that the user chose, if any.
  std::string courier;  // The path of the courier's executable.
  uint64_t max_spool_bytes = uint64_t{256} << 20;

  // Returns the path of one of the programs that are installed beside the courier.
  std::string ProgramPath(const std::string& name) const {
    return courier.substr(0, courier.rfind('/') + 1) + name;
  }
  std::string MonitorPath() const { return ProgramPath("treefall-monitor"); }
  bool operator==(const Delivery&) const = default;
};

// Starts a courier for this spool unless one is running or starting. A failure to start it becomes
// the cause of an outage. Returns whether it started one. With `watches`, that start also has the
// effect of WatchDelivery, at no further cost.
bool EnsureCourier(const spool::Control& control, const Delivery& delivery, bool watches = false);

// Starts a courier for each spool folder in which an earlier run left reports.
void ResumeDelivery(const Delivery& delivery);

// Starts a process that warns on this one's standard error if the reports of the next
// kWatchMillis meet an outage. The program may never call the agent again, and the agent has no
// thread to do it.
void WatchDelivery(const spool::Control& control, const Delivery& delivery);

}  // namespace treefall::agent
