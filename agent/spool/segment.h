// Writes and reads segments, the files that hold a spool's records. format.h has their layout.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <string>

#include "agent/spool/format.h"
#include "agent/spool/paths.h"
#include "agent/spool/system.h"

namespace treefall::spool {

// Appends to one segment. Only the process that created it may use it, one thread at a time.
class SegmentWriter {
 public:
  // Creates a segment of `size` bytes, header included, and allocates all of its disk blocks.
  static std::optional<SegmentWriter> Create(const std::string& folder, size_t size);

  // The number of bytes that `records` take in a segment.
  static size_t SizeOf(std::span<const Record> records);

  // Whether the segment is open and has room for `records`.
  bool Fits(std::span<const Record> records) const;

  // Appends all of the records or none, without a system call. Once this returns true, they survive
  // the death of the process. Returns false if they do not fit or the segment is sealed.
  bool Append(std::span<const Record> records);

  // Closes the segment to appends and unmaps its records. end() and header() still work.
  void Seal();

  // The offset at which the records end.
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

// Reads a segment, which its writer may still be appending to. Nothing in the file is trusted.
class SegmentReader {
 public:
  // Fails with EPROTO, changing nothing, if a newer Treefall wrote the file, and with ENODATA if it
  // is too short for a record. A damaged header is rebuilt so that every record is read again.
  static std::optional<SegmentReader> Open(const std::string& path);

  struct Found {
    Record record;   // Valid for as long as the reader.
    uint64_t start;  // Greater than the requested offset if damaged bytes were skipped.
    uint64_t end;
  };
  // Returns the first intact record within [from, to). `to` must be at most end().
  std::optional<Found> Next(uint64_t from, uint64_t to) const;

  // Whether [from, to) is all zeros: space that was never written, rather than damage.
  bool IsBlank(uint64_t from, uint64_t to) const;

  uint64_t end() const;
  uint64_t delivered() const { return header().delivered; }
  bool sealed() const { return (header().state & kSealed) != 0; }

  // Records that everything before `offset` is handled, and adds `refused` to the header's count.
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

// Whether the spool has a segment to deliver or to remove, or a sibling has records to deliver.
bool HasWorkForCourier(const std::string& folder, const Destination& destination);

}  // namespace treefall::spool
