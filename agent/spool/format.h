// The files of a spool. docs/reference/spool.md explains how writers and the courier use them.
// Integers are in the host's order, since a spool never leaves its host.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <string_view>

namespace treefall::spool {

inline constexpr uint32_t kFormatVersion = 1;

// A segment is a file that one process appends to, through a shared mapping.
//   0        4         8       16          24        32         64
//   +--------+---------+-------+-----------+---------+----------+---------+---------+
//   | "TFSG" | version | state | delivered | refused | reserved | records | unused  |
//   +--------+---------+-------+-----------+---------+----------+---------+---------+
struct SegmentHeader {
  char magic[4];
  uint32_t version;
  // Where the records end, and kSealed. The writer moves the end and the courier seals, each by
  // compare-and-swap, so a record is either seen by the courier or written again elsewhere.
  std::atomic<uint64_t> state;
  // The courier is done with every record before this offset.
  std::atomic<uint64_t> delivered;
  // How many of those records were reports that will never be stored.
  std::atomic<uint64_t> refused;
  char reserved[32];
};
static_assert(sizeof(SegmentHeader) == 64 && std::atomic<uint64_t>::is_always_lock_free);

inline constexpr std::string_view kSegmentMagic = "TFSG";
inline constexpr std::string_view kSegmentSuffix = ".seg";
inline constexpr std::string_view kUnfinishedSuffix = ".new";  // A segment with no header yet.
inline constexpr uint64_t kSealed = uint64_t{1} << 63;

// Each payload is the treefall.v1 message of that name. A report comes after the origin, sources
// and codes that it needs, and those stand once a segment.
enum class RecordKind : uint32_t { kOrigin = 1, kSource = 2, kCode = 3, kReport = 4 };

// A record, at any alignment.
//   0        4      8        12         16
//   +--------+------+--------+----------+------------------+
//   | "TFAL" | kind | length | checksum | payload (length) |
//   +--------+------+--------+----------+------------------+
struct RecordHeader {
  char magic[4];
  RecordKind kind;
  uint32_t length;
  uint32_t checksum;
};
static_assert(sizeof(RecordHeader) == 16);

inline constexpr std::string_view kRecordMagic = "TFAL";

struct Record {
  RecordKind kind;
  std::string_view payload;
};

// The low half of the payload's XXH3-64, seeded with the kind and the record's offset. With the
// offset in it, a message that quotes a record cannot pass for one.
uint32_t Checksum(const Record& record, uint64_t offset);

enum class CourierState : uint32_t { kAbsent, kBusy, kAsleep };
enum class DaemonState : uint32_t { kPresumedUp, kDown, kRefusesToken, kFailsTls };

// The file "control", which every process of a spool maps. All zeros is its first state. The
// courier holds a lock on the file for as long as it lives.
struct ControlBlock {
  std::atomic<CourierState> courier;
  std::atomic<DaemonState> daemon;
  std::atomic<uint32_t> bell;            // A futex that the courier sleeps on.
  std::atomic<uint32_t> progress;        // A futex that the courier moves after each attempt.
  std::atomic<int64_t> launched_at_ms;   // When a courier that is still starting was launched.
  std::atomic<uint64_t> counter;         // treefall.v1.Loss.counter.
  std::atomic<uint64_t> lost;            // Reports dropped, damaged or refused, ever.
  std::atomic<uint64_t> lost_delivered;  // How many of them the daemon knows of.
  std::atomic<char> cause[256];  // Why the courier last failed, in printable ASCII up to a NUL.
};

inline constexpr std::string_view kControlName = "control";
inline constexpr size_t kControlBytes = 4096;

}  // namespace treefall::spool
