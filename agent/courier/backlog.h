// The courier's view of a spool: its segments, and the definitions that reports refer to.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <unordered_map>

#include "agent/spool/segment.h"

namespace treefall::courier {

// A segment, with an index of the definitions that have been read from it.
class Segment {
 public:
  explicit Segment(spool::SegmentReader reader);

  spool::SegmentReader& reader() { return reader_; }

  // Indexes the definitions before `offset`.
  void IndexUpTo(uint64_t offset);
  // Indexes one record, which must be the next one or one that is already indexed.
  void Index(const spool::SegmentReader::Found& found);

  // These return an encoded message, which is empty if its record was damaged.
  std::string_view OriginAt(uint64_t offset) const;
  std::string_view Code(uint32_t number) const;
  std::string_view Source(std::string_view hash) const;

  // Returns how long ago the segment last grew.
  int64_t IdleMillis();

 private:
  spool::SegmentReader reader_;
  uint64_t indexed_ = sizeof(spool::SegmentHeader);
  std::map<uint64_t, std::string_view> origins_;
  std::unordered_map<uint32_t, std::string_view> codes_;
  std::unordered_map<std::string_view, std::string_view> sources_;
  uint64_t seen_end_ = 0;
  int64_t grew_at_ = 0;
};

// The segments of one spool.
class Backlog {
 public:
  explicit Backlog(std::string folder) : folder_(std::move(folder)) {}

  // Opens the segments that are new, and forgets those that another courier took.
  void Scan();

  bool HasUndelivered();

  // Deletes each segment that is wholly delivered, if it is sealed or has been idle that long.
  void Sweep(int64_t idle_millis);

  // Makes every writer start a new segment.
  void SealAll();

  // Keyed by path, which sorts the oldest first.
  std::map<std::string, Segment>& segments() { return segments_; }

 private:
  const std::string folder_;
  std::map<std::string, Segment> segments_;
};

}  // namespace treefall::courier
