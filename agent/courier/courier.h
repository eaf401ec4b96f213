// The main loop of the courier, which is the one process that empties a spool.
#pragma once

#include <map>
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
        uplink_(uplink),
        backlog_(control.folder()),
        sender_(control, destination.project, uplink) {}

  // Returns when the spool has been idle for a while, is gone, or has another courier.
  void Run();

 private:
  spool::ScopedFd TakeLock() const;
  // Returns the spool's own backlog if it has work, or else an adopted one that has, or null.
  Backlog* FindWork();
  // Sends one batch, publishes the outcome to the writers, and returns whether to go on at once.
  bool Attempt(Backlog& backlog);
  // Makes an empty request, unless the daemon answered the last one. Returns whether it answers.
  bool Probe();
  void Publish(const CallResult& result, bool is_answer);
  // Waits before the next attempt, unless ControlBlock::wakeups changes from `wakeups`.
  void BackOff(uint32_t wakeups, int64_t millis);
  // Takes on the reports of sibling spools whose own courier is absent or stuck. Returns whether
  // any other sibling still has reports waiting.
  bool AdoptSiblings();
  // Announces that the courier is exiting. Returns false if a report arrived in the meantime.
  bool PrepareToExit();

  const spool::Control& control_;
  const spool::Destination destination_;
  Uplink& uplink_;
  Backlog backlog_;
  // By folder. The reports stay there, with their counters and sources, until they are delivered.
  std::map<std::string, Backlog> adopted_;
  Sender sender_;
  bool is_answering_ = false;
  int64_t attempted_at_ = 0;
  int64_t failing_since_ = 0;  // 0 if the daemon answers.
  std::string last_error_;
};

}  // namespace treefall::courier
