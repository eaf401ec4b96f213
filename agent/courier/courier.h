#pragma once

#include <string>

#include "agent/courier/backlog.h"
#include "agent/courier/sender.h"
#include "agent/courier/uplink.h"
#include "agent/spool/control.h"
#include "agent/spool/place.h"

namespace treefall::courier {

// The life of the one process that empties a spool. Its arguments must outlive it.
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
  // Returns whether it went well, and tells the writers.
  bool Attempt();
  // Takes over the reports of sibling spools that nobody else can send. Returns whether any of
  // those still has some.
  bool AdoptSiblings();
  // Returns false if a report came in the meantime.
  bool Leave();

  const spool::Control& control_;
  const spool::Destination destination_;
  Backlog backlog_;
  Sender sender_;
  std::string last_error_;
};

}  // namespace treefall::courier
