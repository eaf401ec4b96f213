#pragma once

#include <sys/types.h>

#include <map>

#include "agent/inspect/target.h"

namespace treefall::inspect {

// Holds a process's threads still for as long as it lives. No signal is sent or lost, and if this
// process is killed, the kernel lets them run on.
class Freeze {
 public:
  // Gives `target` its threads, with the registers of each that stopped, and says in its gaps why
  // others did not. The thread `spared` is left to run.
  explicit Freeze(Target& target, pid_t spared = 0);
  Freeze(const Freeze&) = delete;
  Freeze& operator=(const Freeze&) = delete;
  ~Freeze();

  // The errno with which tracing was refused, or 0.
  int refusal() const { return refusal_; }

 private:
  struct Held {
    bool is_stopped = false;
    int signal = 0;  // It stopped on its way to this, which it must still get.
  };

  bool SeizeNew(pid_t pid, pid_t spared);
  void AwaitStops();

  std::map<pid_t, Held> held_;
  int refusal_ = 0;
};

}  // namespace treefall::inspect
