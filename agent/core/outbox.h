// Puts a process's reports in the first spool folder that takes them, and waits for their delivery.
#pragma once

#include <sys/types.h>

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "agent/core/delivery.h"
#include "agent/core/spool_writer.h"

namespace treefall::agent {

// Not thread-safe. It has no lock, because a fork could leave one held. It detects a fork or a
// change of user by asking the kernel, so it also notices those made from C.
class Outbox {
 public:
  // Keeps the report, or counts it as a repeat of one that is waiting. Never waits for the courier.
  // Every drop is counted as a loss. The first report that is not kept prints a warning.
  Outcome Append(const EncodedReport& report);

  // Sends later reports to `delivery`. Reports that are already spooled keep their destination.
  void Configure(const Delivery& delivery);

  // The pid, as of the last Append or Refresh.
  pid_t pid() const { return pid_; }
  // Detects a fork or a change of user. Call it before each Append.
  void Refresh();

  // Waits for the reports that were kept or counted before it was constructed.
  class Flush {
   public:
    enum class State { kStored, kPending, kLost };

    explicit Flush(Outbox& outbox);
    // Must not run concurrently with other uses of the outbox. Once nothing is pending, returns
    // kLost if a report was dropped or refused since the last flush.
    State Check();
    // Sleeps briefly, or until the courier makes progress. Other threads may use the outbox
    // meanwhile.
    void Sleep(int64_t max_millis) const;

   private:
    Outbox& outbox_;
    std::vector<std::pair<std::shared_ptr<SpoolWriter>, SpoolWriter::Pending>> targets_;
    uint32_t progress_ = 0;
    int64_t notified_at_ = 0;
  };

  // Waits at most kExitWaitMillis for delivery, and warns if an outage leaves reports waiting.
  void FlushAtExit();

 private:
  // One of the folders of SpoolPaths.
  struct Place {
    std::string folder;
    std::shared_ptr<SpoolWriter> writer;  // Null until it is needed, or if it cannot be opened.
    int64_t check_at = 0;  // When to try again to open it, or check that it still exists.
    int error = 0;
  };

  Outcome AppendIn(Place& place, const EncodedReport& report);
  void Retire(Place& place);
  void ResetPlaces();
  // Whether `pending` can still be delivered and is not yet. Notes any loss.
  bool IsPending(SpoolWriter& writer, SpoolWriter::Pending& pending);
  std::vector<std::shared_ptr<SpoolWriter>> Writers() const;
  void WarnOfNoRoom(const Place& place, Outcome outcome);

  Delivery delivery_;
  pid_t pid_ = 0;
  uid_t user_ = 0;
  std::vector<Place> places_;
  // Writers for earlier settings, users or folders, whose reports may not have been delivered yet.
  std::vector<std::shared_ptr<SpoolWriter>> retired_;
  bool lost_ = false;
  bool warned_of_limit_ = false;
  bool warned_of_disk_ = false;
};

}  // namespace treefall::agent
