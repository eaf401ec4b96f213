#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "agent/spool/format.h"
#include "agent/spool/system.h"

namespace treefall::spool {

// Appends to one segment. Only the process that created it may use it, one thread at a time.
class SegmentWriter {
 public:
  // A new segment of `size` bytes, header included, with all of its blocks reserved.
  static std::optional<SegmentWriter> Create(const std::string& folder, size_t size);

  // The bytes that these take in a segment.
  static size_t SizeOf(std::span<const Record> records);

  // Appends all of them or none, with no system call. Once it returns true they survive the
  // process. False if they do not fit, or if the courier has sealed the segment.
  bool Append(std::span<const Record> records);

  // Ends the segment, and gives back its memory. The methods below still work.
  void Seal();

  // Where the records end.
  uint64_t end() const { return end_; }
  const SegmentHeader& header() const {
    return *reinterpret_cast<const SegmentHeader*>(mapping_.data());
  }

 private:
  explicit SegmentWriter(Mapping mapping) : mapping_(std::move(mapping)) {}
  std::atomic<uint64_t>& state() const {
    return reinterpret_cast<SegmentHeader*>(mapping_.data())->state;
  }

  Mapping mapping_;
  uint64_t end_ = sizeof(SegmentHeader);
};

}  // namespace treefall::spool
