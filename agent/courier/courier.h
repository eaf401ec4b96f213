// The main loop of the courier, which is the one process that empties a spool.
#pragma once

#include <string>

#include "agent/courier/backlog.h"
#include "agent/courier/sender.h"
#include "agent/courier/uplink.h"
#include "agent/spool/control.h"
#include "agent/spool/paths.h"

namespace treefall::courier {

// The constructor's references must outlive the Courier.
class Courier {
 public:
  Courier(const spool::Control& control, const spool::Destination& destination, Uplink& uplink)
      : control_(control),
        destination_(destination),
        backlog_(control.folder()),
        sender_(control, destination.project, uplink) {}

  // Returns when the spool has been idle for a while, is gone, or has another courier.
  void Run();

 private:
  spool::ScopedFd TakeLock() const;
  bool HasWork();
  // Sends one batch, publishes the outcome to the writers, and returns whether it succeeded.
  bool Attempt();
  // Takes over the reports of sibling spools whose own courier is absent or stuck. Returns whether
  // any sibling still has reports waiting.
  bool AdoptSiblings();
  // Announces that the courier is exiting. Returns false if a report arrived in the meantime.
  bool PrepareToExit();

  const spool::Control& control_;
  const spool::Destination destination_;
  Backlog backlog_;
  Sender sender_;
  std::string last_error_;
};

}  // namespace treefall::courier
