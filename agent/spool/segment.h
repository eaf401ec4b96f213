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

// Reads a segment, which its writer may still be appending to. Trusts nothing in the file.
class SegmentReader {
 public:
  // Fails with EPROTO, touching nothing, if a newer Treefall wrote it, and with ENODATA if it is
  // too short to hold a record. A damaged header is rebuilt so that every record is read again.
  static std::optional<SegmentReader> Open(const std::string& path);

  struct Found {
    Record record;   // Valid for as long as the reader.
    uint64_t start;  // Past the offset that was asked for if damage lay between.
    uint64_t end;
  };
  // The first sound record within [from, to), where `to` is at most end().
  std::optional<Found> Next(uint64_t from, uint64_t to) const;

  // Whether [from, to) is all zeros: space that was never written, rather than damage.
  bool IsBlank(uint64_t from, uint64_t to) const;

  uint64_t end() const;
  uint64_t delivered() const { return header().delivered; }
  bool sealed() const { return (header().state & kSealed) != 0; }

  // Records that all before `offset` is done with, `refused` more reports among it unstored.
  void MarkDelivered(uint64_t offset, uint64_t refused);

  // After this, end() is final: the writer takes a new segment for its next report.
  void Seal() { header().state |= kSealed; }

 private:
  explicit SegmentReader(Mapping mapping) : mapping_(std::move(mapping)) {}
  SegmentHeader& header() const { return *reinterpret_cast<SegmentHeader*>(mapping_.data()); }

  Mapping mapping_;
};

// Whether any of a spool's segments has records that the courier is not done with.
bool HasUndelivered(const std::string& folder);

}  // namespace treefall::spool
