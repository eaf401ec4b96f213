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
  // The offset at which the records end, plus the kSealed bit. The writer advances the offset by
  // compare-and-swap, which fails once the courier has set the bit. So each record is either seen
  // by the courier or written again to another segment.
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

// Each payload is the treefall.v1 message of the same name. A report comes after the origin,
// sources and codes that it refers to, and each of those appears once per segment.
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

// Returns the low 32 bits of the payload's XXH3-64, seeded with the record's kind and offset.
// Because of the offset, a payload that quotes a record cannot be mistaken for that record.
uint32_t Checksum(const Record& record, uint64_t offset);

enum class CourierState : uint32_t { kAbsent, kBusy, kAsleep };
enum class DaemonState : uint32_t { kPresumedUp, kDown, kRefusesToken, kFailsTls };

// The file "control", which every process that uses the spool maps. It starts as all zeros. The
// courier holds a lock on the file for as long as it runs.
struct ControlBlock {
  std::atomic<CourierState> courier;
  std::atomic<DaemonState> daemon;
  std::atomic<uint32_t> wakeups;         // A futex that the courier sleeps on.
  std::atomic<uint32_t> progress;        // A futex that the courier bumps after each attempt.
  std::atomic<int64_t> launched_at_ms;   // When a courier that is still starting was launched.
  std::atomic<uint64_t> counter;         // treefall.v1.Loss.counter.
  std::atomic<uint64_t> lost;            // Total reports dropped, damaged or refused.
  std::atomic<uint64_t> lost_delivered;  // How many of those the daemon has been told of.
  std::atomic<char> cause[256];  // The courier's last error: printable ASCII, ending in a NUL.
};

inline constexpr std::string_view kControlName = "control";
inline constexpr size_t kControlBytes = 4096;

}  // namespace treefall::spool
