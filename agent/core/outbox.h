#pragma once

#include <sys/types.h>

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "agent/spool/control.h"
#include "agent/spool/place.h"
#include "agent/spool/segment_writer.h"

namespace treefall::agent {

struct Delivery {
  spool::Destination destination;
  std::string spool;    // The folder that the user chose, if any.
  std::string courier;  // The path of the courier's executable.
  uint64_t max_spool_bytes = uint64_t{256} << 20;

  bool operator==(const Delivery&) const = default;
};

// Writes "treefall: MESSAGE" on standard error, where that cannot block or raise a signal.
void Warn(std::string_view message);

// A record that reports refer to, and that stands once in each segment.
struct Definition {
  spool::RecordKind kind;
  std::string payload;
  uint64_t written_in = 0;  // The outbox's note of the segment that has it.
};

// A process's way into the spool. Callers take turns: it has no lock, which a fork could leave
// held. It notices a fork or a change of user by itself, however they were made.
class Outbox {
 private:
  struct Segment {
    spool::SegmentWriter writer;
    std::shared_ptr<const spool::Control> control;
    uint64_t refusals_told = 0;
  };

 public:
  // Appends a report, after those of its definitions that the segment lacks. Never waits on the
  // courier. False if the report was dropped, which is counted and warned of once.
  bool Append(std::span<Definition* const> definitions, std::string_view report);

  // Later reports go to `delivery`. Earlier ones go on to where they were sent.
  void Configure(const Delivery& delivery);

  // The pid, as of the last Append or Refresh.
  pid_t pid() const { return pid_; }
  // Notices a fork or a change of user. Call it before each Append.
  void Refresh();

  // A wait for the reports that had been appended when it began.
  class Flush {
   public:
    enum class State { kStored, kPending, kDaemonDown, kLost };

    explicit Flush(Outbox& outbox);
    // Takes its turn with the outbox. kLost tells of a report that was dropped or refused since
    // the last flush, once nothing else is pending.
    State Check();
    // Sleeps until the courier has made progress, or briefly. Others may use the outbox meanwhile.
    void Sleep(int64_t at_most_millis) const;

   private:
    Outbox& outbox_;
    std::vector<std::pair<std::shared_ptr<Segment>, uint64_t>> targets_;
    uint32_t progress_ = 0;
    int64_t rung_at_ = 0;
  };

  // Flushes for at most kExitWaitMillis, and not at all if the daemon is known to be down.
  void FlushAtExit();

 private:
  void Collect(std::span<Definition* const> definitions, std::string_view report);
  // Returns 0 or an errno, which is EDQUOT if the spool is at its limit.
  int OpenSegment(size_t needed);
  int OpenSegmentIn(const std::string& folder, size_t needed);
  void Retire();
  void NoteRefusals(Segment& segment);
  void Notify();
  // Once, of what waiting will not mend.
  void WarnOfRefusal(const spool::Control& control, spool::DaemonState daemon);
  void Drop();

  Delivery delivery_;
  pid_t pid_ = 0;
  uid_t user_ = 0;
  std::shared_ptr<const spool::Control> control_;
  std::shared_ptr<Segment> segment_;
  std::vector<std::shared_ptr<Segment>> undelivered_;  // Retired, and not known to be delivered.
  uint64_t serial_ = 0;                                // Of `segment_`; never used twice.
  size_t next_size_ = 0;
  std::vector<spool::Record> records_;
  int64_t check_at_ = 0;  // When to look next whether the courier and the spool are still there.
  int64_t retry_at_ = 0;  // When to look next for room, after there was none.
  int error_ = 0;
  bool lost_ = false;
  bool warned_of_drop_ = false;
  bool warned_of_refusal_ = false;
};

}  // namespace treefall::agent
