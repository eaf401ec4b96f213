#pragma once

#include "agent/spool/system.h"

namespace treefall::cli {

// Tells a signal that was sent to this process's whole group from one that was sent to it alone,
// which the signal itself does not. It is an idle child in the group, and ends with this process.
class SignalWitness {
 public:
  // The signals must be blocked.
  SignalWitness();

  // Whether the witness has had this signal since the last time of asking.
  bool AlsoGot(int signal) const;

 private:
  spool::ScopedFd socket_;
};

}  // namespace treefall::cli
