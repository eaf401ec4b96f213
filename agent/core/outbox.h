// Appends a process's reports to the spool, and makes sure that a courier delivers them.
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
#include "agent/spool/paths.h"
#include "agent/spool/segment.h"

namespace treefall::agent {

// Where reports go, and through which spool and courier.
struct Delivery {
  spool::Destination destination;
  std::string spool;    // The folder that the user chose, if any.
  std::string courier;  // The path of the courier's executable.
  uint64_t max_spool_bytes = uint64_t{256} << 20;

  bool operator==(const Delivery&) const = default;
};

// Writes "treefall: MESSAGE" to standard error, unless the write could block or raise a signal.
void Warn(std::string_view message);

// A record that reports refer to: an origin, a code or a source. It is written once in each segment
// that needs it.
struct Definition {
  spool::RecordKind kind;
  std::string payload;
  uint64_t written_in = 0;  // The outbox's serial number for the last segment that got this record.
};

// Not thread-safe. It has no lock, because a fork could leave one held. It detects a fork or a
// change of user by asking the kernel, so it also notices those made from C.
class Outbox {
 private:
  struct Segment {
    spool::SegmentWriter writer;
    std::shared_ptr<const spool::Control> control;
    uint64_t refusals_seen = 0;
  };

 public:
  // Appends a report, preceded by any of its definitions that the segment lacks. Never waits for
  // the courier. Returns false if the report was dropped. Every drop is counted, and the first
  // prints a warning.
  bool Append(std::span<Definition* const> definitions, std::string_view report);

  // Sends later reports to `delivery`. Reports that are already spooled keep their destination.
  void Configure(const Delivery& delivery);

  // The pid, as of the last Append or Refresh.
  pid_t pid() const { return pid_; }
  // Detects a fork or a change of user. Call it before each Append.
  void Refresh();

  // Waits for the reports that were appended before it was constructed.
  class Flush {
   public:
    enum class State { kStored, kPending, kDaemonDown, kLost };

    explicit Flush(Outbox& outbox);
    // Must not run concurrently with other uses of the outbox. Once nothing is pending, returns
    // kLost if a report was dropped or refused since the last flush.
    State Check();
    // Sleeps briefly, or until the courier makes progress. Other threads may use the outbox
    // meanwhile.
    void Sleep(int64_t max_millis) const;

   private:
    Outbox& outbox_;
    std::vector<std::pair<std::shared_ptr<Segment>, uint64_t>> targets_;
    uint32_t progress_ = 0;
    int64_t notified_at_ = 0;
  };

  // Waits at most kExitWaitMillis for delivery, and not at all if the daemon is known to be down.
  void FlushAtExit();

 private:
  void CollectRecords(std::span<Definition* const> definitions, std::string_view report);
  // Returns 0 or an errno, which is EDQUOT if the spool is at its limit.
  int OpenSegment(size_t needed);
  int OpenSegmentIn(const std::string& folder, size_t needed);
  void SealSegment();
  void NoteRefusals(Segment& segment);
  void NotifyCourier();
  // Warns once about an error that a retry cannot fix: a rejected token or a TLS failure.
  void WarnOfRefusal(const spool::Control& control, spool::DaemonState daemon);
  void CountDrop();

  Delivery delivery_;
  pid_t pid_ = 0;
  uid_t user_ = 0;
  std::shared_ptr<const spool::Control> control_;
  std::shared_ptr<Segment> segment_;
  // Sealed segments that may not have been delivered yet.
  std::vector<std::shared_ptr<Segment>> undelivered_;
  uint64_t serial_ = 0;  // Identifies `segment_`, and is never reused.
  size_t next_size_ = 0;
  std::vector<spool::Record> records_;
  int64_t check_at_ = 0;  // When to check again that the courier and the spool still exist.
  int64_t retry_at_ = 0;  // When to try again to open a segment, after a failure.
  int error_ = 0;
  bool lost_ = false;
  bool warned_of_drop_ = false;
  bool warned_of_refusal_ = false;
};

}  // namespace treefall::agent
