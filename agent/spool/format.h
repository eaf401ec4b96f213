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
inline constexpr std::string_view kUnfinishedSuffix = ".new";  // A file that is being written.
inline constexpr uint64_t kSealed = uint64_t{1} << 63;

// A report comes after the origin, sources and codes that it refers to, and each of those appears
// once per segment. A reader skips a kind that it does not know.
enum class RecordKind : uint32_t {
  // These four payloads are the treefall.v1 messages of the same names.
  kOrigin = 1,
  kSource = 2,
  kCode = 3,
  kReport = 4,
  kSharedSource = 5,  // The hash of a source that is in a file of its own.
  kCounter = 6,       // A CounterRecord, which belongs to the report directly after it.
  kSharedCode = 7,    // A hash (8) that names a file, then a Code that has only its number.
};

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

// The file HASH.src is a treefall.v1.Source, or a Code without its number, that any number of
// segments may refer to. A code's hash is the file's XXH3-64.
inline constexpr size_t kCodeHashBytes = 8;
inline constexpr std::string_view kSourceSuffix = ".src";

// Why a report was kept. A higher priority may fill more of the spool.
enum class Priority : uint32_t {
  kRepeat,     // The same failure is waiting.
  kSample,     // A repeat under pressure, with a new message shape or after an interval.
  kVariant,    // Another failure with the same types and stacks is waiting.
  kSuccessor,  // A repeat under pressure, when the waiting report's count is frozen.
  kNew,        // Nothing like it is waiting.
};

// Names one use of one CounterSlot.
struct CounterId {
  uint64_t failure = 0;
  uint32_t slot = 0;
  uint32_t generation = 0;

  bool operator==(const CounterId&) const = default;
};

struct CounterRecord {
  CounterId id;
  Priority priority = Priority::kRepeat;
  uint32_t reserved = 0;
};
static_assert(sizeof(CounterRecord) == 24);

// The file "counters" has a slot for each 64 bytes of its size. It starts as all zeros.
//   0          8
//   +----------+--------------+------------------------------------------+
//   | next (8) | CounterSlots | index: 16-bit slot numbers, 8 per bucket |
//   +----------+--------------+------------------------------------------+
// The index only gives hints, which a reader checks against the slot.
struct CounterSlot {
  // From the high bits: the generation (20), the phase (4), and the count of repeats (40).
  std::atomic<uint64_t> state;
  std::atomic<uint64_t> hashes[3];  // By Likeness.
  std::atomic<int64_t> last_unix_nanos;
  std::atomic<uint32_t> opened_unix_seconds;
  std::atomic<uint32_t> matches;  // How many later reports were like this one, up to a limit.
};
static_assert(sizeof(CounterSlot) == 48);

inline constexpr std::string_view kCountersName = "counters";

enum class CourierState : uint32_t { kAbsent, kBusy, kAsleep, kBackingOff };

enum class DaemonState : uint32_t {
  kPresumedUp,  // This courier has had no answer yet.
  kDown,
  kRefusesToken,
  kFailsTls,
  kStaysDown,  // It has been down for longer than a restart takes.
  kUp,
  kBusy,  // It answers, but is slow or holds reports back.
};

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
  // The last measured Usage, plus the files added since. A time of 0 means that it is out of date.
  std::atomic<uint64_t> bytes, files;
  std::atomic<int64_t> measured_at_ms;
  std::atomic<uint32_t> removing_sources;  // Set while the courier deletes shared sources.
  std::atomic<uint64_t> warned[256];       // A hash set of those who were told of an outage.
};

inline constexpr std::string_view kControlName = "control";
inline constexpr size_t kControlBytes = 4096;
static_assert(sizeof(ControlBlock) <= kControlBytes);

}  // namespace treefall::spool
