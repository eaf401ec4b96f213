// The courier's view of a spool: the reports that wait, the order to send them in, and the
// definitions that they refer to.
#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "agent/spool/control.h"
#include "agent/spool/counters.h"
#include "agent/spool/segment.h"

namespace treefall::courier {

// A segment, with an index of its definitions and of its undelivered reports.
class Segment {
 public:
  // A report, or a damaged range.
  struct Entry {
    enum class State : uint8_t { kWaiting, kHeld, kPostponed, kStored, kLost };

    uint64_t start = 0, end = 0;
    std::optional<spool::CounterRecord> counter;
    State state = State::kWaiting;

    bool is_done() const { return state >= State::kStored; }
  };

  explicit Segment(spool::SegmentReader reader);

  spool::SegmentReader& reader() { return reader_; }
  std::deque<Entry>& entries() { return entries_; }

  // Indexes the records that are new.
  void Index();
  // Marks as delivered all that comes before the first report that is not done. Returns how many
  // lost entries that passed. A new courier sends the later ones again, which is harmless.
  uint64_t MarkDelivered();

  // Returns the encoded report, or nothing if the entry is damaged.
  std::optional<std::string_view> Report(const Entry& entry) const;
  // These return an encoded message, which is empty if its record was damaged.
  std::string_view OriginAt(uint64_t offset) const;
  std::string_view Code(uint32_t number) const;
  std::string_view Source(std::string_view hash) const;
  // Returns the hash of a code that is in a file of its own, or else an empty view.
  std::string_view SharedCodeHash(uint32_t number) const;
  // The hashes of the sources and codes that are in files of their own.
  const std::set<std::string_view>& shared_sources() const { return shared_sources_; }

  // Returns how long ago the segment last grew.
  int64_t IdleMillis() const { return spool::CoarseMillis() - grew_at_; }

 private:
  void IndexDefinition(const spool::SegmentReader::Found& found);

  spool::SegmentReader reader_;
  uint64_t indexed_ = sizeof(spool::SegmentHeader);
  std::deque<Entry> entries_;
  std::map<uint64_t, std::string_view> origins_;
  std::unordered_map<uint32_t, std::string_view> codes_, shared_codes_;
  std::unordered_map<std::string_view, std::string_view> sources_;
  std::set<std::string_view> shared_sources_;
  int64_t grew_at_ = spool::CoarseMillis();
};

// The segments of one spool.
class Backlog {
 public:
  struct Item {
    Segment* segment;
    Segment::Entry* entry;
  };

  explicit Backlog(std::string folder);

  // Reads the segments and the records that are new, and forgets the segments that are gone.
  void Scan();

  bool HasUndelivered();

  // Returns the next reports to send, the most urgent first: failures that have not repeated, then
  // counts, then kept repeats. A report that the daemon has held back lets the others pass.
  // The result is valid until the next Scan, Sweep or Commit.
  const std::vector<Item>& Select(size_t max_reports, size_t max_bytes);

  // Ends the counting of a report's repeats, and returns their final count.
  spool::Counters::Counter Freeze(const Segment::Entry& entry) const;
  // Records the daemon's answer for one report of the selection.
  void Settle(Segment::Entry& entry, Segment::Entry::State state);
  // Records that the daemon held back the whole selection.
  void HoldSelection();
  // Lets the other reports pass the first of the selection, which did not reach the daemon.
  void PostponeFirst() { selection_.front().entry->state = Segment::Entry::State::kPostponed; }
  // Marks settled reports as delivered. Returns how many were lost, with their repeats.
  uint64_t Commit();

  // How many reports of the last selection were done, and how many were held back.
  size_t done() const { return done_; }
  size_t held() const { return held_; }

  // Deletes each segment that is wholly delivered, if it is sealed or has been idle that long.
  void Sweep(int64_t idle_millis);

  // Deletes the shared sources, and frees the counters, that no report needs. Returns the count of
  // repeats whose report has vanished. The caller must hold the spool's lock.
  uint64_t RemoveLeftovers();

  // Makes every writer start a new segment.
  void SealAll();

  const std::string& folder() const { return folder_; }

 private:
  std::vector<std::string> UnusedSources() const;
  void NoteDeletion() const;

  const std::string folder_;
  std::optional<spool::Control> control_;
  std::optional<spool::Counters> counters_;
  // Keyed by name, which sorts the oldest first.
  std::map<std::string, Segment> segments_;
  std::vector<Item> selection_;
  size_t done_ = 0, held_ = 0;
  bool are_rare_alone_ = false;  // In the last selection.
  uint64_t lost_repeats_ = 0;
};

}  // namespace treefall::courier
