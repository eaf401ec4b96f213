// The table of the failures that wait in a spool, with a count of each one's repeats. All processes
// map it, so a count survives the death of any of them. No operation blocks or makes a system call.
//
// A counter belongs to one kept report, and goes through these phases:
//   claimed   The writer is about to append the report.
//   open      Any writer may count a repeat.
//   frozen    The courier has read the count, which is final: every send of the report has it.
//   stored, or lost   The slot is free.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "agent/spool/format.h"
#include "agent/spool/system.h"

namespace treefall::spool {

// How much two reports have in common. Each level includes those before it.
enum Likeness {
  kSameSite,     // The exception types and the stacks.
  kSameFailure,  // All that decides a report's issue, and its origin and level.
  kSameShape,    // The shapes of the messages.
};
using FailureHashes = std::array<uint64_t, 3>;

class Counters {
 public:
  enum class Phase : uint64_t { kStored, kLost, kClaimed, kOpen, kFrozen };

  struct Counter {
    CounterId id;
    Phase phase = Phase::kStored;
    uint64_t repeats = 0;
    int64_t last_unix_nanos = 0;
    uint32_t opened_unix_seconds = 0;
    uint32_t matches = 0;

    bool is_waiting() const { return phase == Phase::kOpen || phase == Phase::kFrozen; }
  };

  static std::optional<Counters> Open(const std::string& folder);
  // Creates the table if it is missing, with a size that suits a spool of `spool_bytes`.
  static std::optional<Counters> OpenOrCreate(const std::string& folder, uint64_t spool_bytes);

  // Returns the counter's present state. If its slot has been used again, that is kStored.
  Counter Read(CounterId id) const;
  // The counters that are open or frozen.
  std::vector<Counter> Waiting() const;

  // Returns a waiting counter with this hash, and notes the match in it. That is the oldest for a
  // site, and otherwise the newest.
  std::optional<Counter> Match(Likeness likeness, uint64_t hash) const;
  // Takes the next slot that has no count, even if it is open. Fails if it finds none.
  std::optional<CounterId> Claim(const FailureHashes& hashes, int64_t unix_nanos) const;
  // Opens a claimed counter. Call it once the report is in the spool.
  void Publish(CounterId id) const;
  // Counts one repeat. Fails unless the counter is open.
  bool Increment(CounterId id, int64_t unix_nanos) const;

  // Ends the counting, and returns the final state.
  Counter Freeze(CounterId id) const;
  // Frees the slot, with kStored or kLost. Returns its count, or 0 if it was free already.
  uint64_t Release(CounterId id, Phase outcome) const;

 private:
  explicit Counters(Mapping mapping);

  Counter ReadSlot(uint32_t slot) const;
  std::span<std::atomic<uint16_t>> BucketOf(uint64_t hash) const;
  void AddToIndex(Likeness likeness, uint32_t slot) const;
  // Sets the phase of a counter whose phase is in [first, last], and returns its count if it did.
  std::optional<uint64_t> Advance(CounterId id, Phase first, Phase last, Phase next) const;

  Mapping mapping_;
  std::span<CounterSlot> slots_;
  std::span<std::atomic<uint16_t>> index_;
};

}  // namespace treefall::spool
