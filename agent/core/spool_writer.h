// Puts one process's reports into one spool folder. Under pressure it counts repeats instead of
// keeping them, so that there is room for the failures that are not yet waiting.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "agent/core/delivery.h"
#include "agent/core/failure.h"
#include "agent/spool/control.h"
#include "agent/spool/counters.h"
#include "agent/spool/segment.h"

namespace treefall::agent {

// A record that reports refer to: an origin, a code or a source. It is written once in each segment
// that needs it.
struct Definition {
  spool::RecordKind kind;
  std::string payload;
  uint64_t written_in = 0;    // The serial number of the last segment that got this record.
  uint64_t collected_in = 0;  // Marks the definition while the records of one report are listed.
  std::string reference;      // The payload of a kSharedCode record, once one was needed.
};

struct EncodedReport {
  std::span<Definition* const> definitions;
  std::string_view bytes;
  Failure failure;
};

enum class Outcome { kKept, kCounted, kDropped };

// Not thread-safe, and not for use after a fork.
class SpoolWriter {
 private:
  struct Segment {
    spool::SegmentWriter writer;
    spool::Priority min_priority;  // The lowest that may use the segment's free space.
    size_t min_shared_bytes;       // A source of this size goes into a file of its own.
    uint64_t serial;               // Unique in the process.
    uint64_t refusals_seen = 0;
  };

 public:
  // Creates the folder if it is missing. Returns null on failure, with the cause in errno.
  static std::shared_ptr<SpoolWriter> Open(const std::string& folder, const Delivery& delivery);
  SpoolWriter(spool::Control control, Delivery delivery);

  // Never waits for the courier.
  Outcome Add(const EncodedReport& report);
  // Why the last report was not kept: an errno, which is EDQUOT for the spool's own limit.
  int error() const { return error_; }

  // Makes sure that a courier is at work, and warns if it meets an outage.
  void NotifyCourier();
  // Calls spool::WarnOfOutage, until that has had its effect.
  void WarnOfOutage(bool is_last_chance = false);
  void CloseSegment();

  // What had been added, and was not known to be stored, at one moment.
  struct Pending {
    std::vector<std::pair<std::shared_ptr<Segment>, uint64_t>> segments;
    std::vector<spool::CounterId> counters;
  };
  Pending Snapshot() const;
  // Removes from `pending` what the courier is done with. Returns whether any is left.
  bool IsPending(Pending& pending);
  // Whether the courier has been seen to give up a report since the last call.
  bool TakeLoss() { return std::exchange(has_loss_, false); }

  const spool::Control& control() const { return control_; }
  const Delivery& delivery() const { return delivery_; }

 private:
  Outcome AddFirst(const EncodedReport& report);
  Outcome AddRepeat(const EncodedReport& report, const spool::Counters::Counter& waiting);
  bool Count(const spool::Counters::Counter& counter, int64_t unix_nanos);

  // Appends the report, if the share of the spool for `priority` has room.
  bool Keep(const EncodedReport& report, spool::Priority priority, bool with_counter = true);
  // Fills `records_` and `shared_sources_` with what the segment of `serial` lacks.
  void CollectRecords(const EncodedReport& report, uint64_t serial, size_t min_shared_bytes,
                      bool with_counter);
  bool AppendRecords(const EncodedReport& report, spool::Priority priority, bool with_counter);
  // These two return 0 or an errno.
  int OpenSegment(const EncodedReport& report, spool::Priority priority, bool with_counter);
  int WriteSharedSources(spool::Priority priority);
  uint64_t MissingSourceBytes() const;
  void NoteRefusals(Segment& segment);

  const spool::Control control_;
  const Delivery delivery_;
  const uint32_t first_progress_ = control_->progress;
  std::optional<spool::Counters> counters_;  // Without them, no report is known as a repeat.
  std::shared_ptr<Segment> segment_;
  // Sealed segments that may not have been delivered yet.
  std::vector<std::shared_ptr<Segment>> undelivered_;
  std::map<uint32_t, spool::CounterId> counted_;  // The counters that this process raised, by slot.
  size_t next_size_ = 0;
  int new_sites_ = 0;  // Since the courier last caught up with this process.
  std::vector<spool::Record> records_;
  std::vector<std::pair<std::string, std::string_view>> shared_sources_;  // Paths and contents.
  spool::CounterRecord counter_record_;
  // For each priority, why there was no room, and when to look again.
  struct Pause {
    int error = 0;
    int64_t until = 0;
  };
  std::array<Pause, static_cast<size_t>(spool::Priority::kNew)> pauses_;
  int64_t check_at_ = 0;  // When to check again that the courier still exists.
  int64_t watch_at_ = 0;  // When the last WatchDelivery stops covering new reports.
  int error_ = 0;
  bool has_loss_ = false;
  bool has_warned_ = false;
};

}  // namespace treefall::agent
