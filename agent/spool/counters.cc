#include "agent/spool/counters.h"

#include <algorithm>
#include <bit>
#include <cerrno>

namespace treefall::spool {
namespace {

using Phase = Counters::Phase;

constexpr size_t kBytesPerSlot = 64;
constexpr size_t kMinSlots = 64;
constexpr size_t kMaxSlots = 8192;
constexpr size_t kSpoolBytesPerSlot = 1024;
constexpr size_t kBucketSize = 8;
constexpr int kMaxClaimAttempts = 256;
constexpr uint32_t kMaxMatches = 255;  // Beyond this, a match only reads the shared memory.

constexpr int kPhaseShift = 40;
constexpr int kGenerationShift = 44;
constexpr uint64_t kMaxCount = (uint64_t{1} << kPhaseShift) - 1;

uint64_t CountOf(uint64_t state) { return state & kMaxCount; }
Phase PhaseOf(uint64_t state) { return static_cast<Phase>(state >> kPhaseShift & 15); }
uint32_t GenerationOf(uint64_t state) { return state >> kGenerationShift; }

uint64_t StateOf(uint64_t generation, Phase phase, uint64_t count) {
  return generation << kGenerationShift | static_cast<uint64_t>(phase) << kPhaseShift | count;
}

std::string CountersPath(const std::string& folder) { return (folder + "/").append(kCountersName); }

}  // namespace

Counters::Counters(Mapping mapping) : mapping_(std::move(mapping)) {
  const size_t slots = std::min(mapping_.size() / kBytesPerSlot, kMaxSlots);
  slots_ = {reinterpret_cast<CounterSlot*>(mapping_.data() + sizeof(uint64_t)), slots};
  // The index has one bucket fewer than there are slots, which leaves room for `next`.
  index_ = {reinterpret_cast<std::atomic<uint16_t>*>(slots_.data() + slots),
            (slots - 1) * kBucketSize};
}

std::optional<Counters> Counters::Open(const std::string& folder) {
  std::optional<Mapping> mapping = MapFile(CountersPath(folder), kMinSlots * kBytesPerSlot);
  if (!mapping) return std::nullopt;
  return Counters(*std::move(mapping));
}

std::optional<Counters> Counters::OpenOrCreate(const std::string& folder, uint64_t spool_bytes) {
  if (std::optional<Counters> counters = Open(folder)) return counters;
  const bool is_damaged = errno == ENODATA;
  const size_t slots =
      std::clamp<size_t>(std::bit_floor(spool_bytes / kSpoolBytesPerSlot), kMinSlots, kMaxSlots);
  CreateFile(CountersPath(folder), slots * kBytesPerSlot, [](char*) {}, is_damaged);
  return Open(folder);
}

Counters::Counter Counters::ReadSlot(uint32_t slot) const {
  const CounterSlot& shared = slots_[slot];
  const uint64_t state = shared.state;
  return {.id = {shared.hashes[kSameFailure], slot, GenerationOf(state)},
          .phase = PhaseOf(state),
          .repeats = CountOf(state),
          .last_unix_nanos = shared.last_unix_nanos,
          .opened_unix_seconds = shared.opened_unix_seconds,
          .matches = shared.matches};
}

Counters::Counter Counters::Read(CounterId id) const {
  if (id.slot >= slots_.size()) return {id};
  const Counter counter = ReadSlot(id.slot);
  const bool is_same = counter.id.generation == id.generation && counter.id.failure == id.failure;
  return is_same ? counter : Counter{id};
}

std::vector<Counters::Counter> Counters::Waiting() const {
  std::vector<Counter> waiting;
  for (uint32_t slot = 0; slot < slots_.size(); ++slot) {
    if (const Counter counter = ReadSlot(slot); counter.is_waiting()) waiting.push_back(counter);
  }
  return waiting;
}

std::span<std::atomic<uint16_t>> Counters::BucketOf(uint64_t hash) const {
  const size_t buckets = index_.size() / kBucketSize;
  return index_.subspan(((hash >> 32) * buckets >> 32) * kBucketSize, kBucketSize);
}

std::optional<Counters::Counter> Counters::Match(Likeness likeness, uint64_t hash) const {
  for (const uint16_t slot : BucketOf(hash)) {
    if (slot >= slots_.size()) continue;
    // The state is read before the hash. If the slot changes hands in between, the generation that
    // was read is out of date, and Increment fails.
    const Counter counter = ReadSlot(slot);
    if (!counter.is_waiting() || slots_[slot].hashes[likeness] != hash) continue;
    if (counter.matches < kMaxMatches) ++slots_[slot].matches;
    return counter;
  }
  return std::nullopt;
}

std::optional<CounterId> Counters::Claim(const FailureHashes& hashes, int64_t unix_nanos) const {
  auto& next = *reinterpret_cast<std::atomic<uint64_t>*>(mapping_.data());
  for (int attempt = 0; attempt < kMaxClaimAttempts; ++attempt) {
    const uint32_t slot = next++ % slots_.size();
    CounterSlot& shared = slots_[slot];
    uint64_t state = shared.state;
    const uint64_t claimed = StateOf(GenerationOf(state) + 1, Phase::kClaimed, 0);
    if (CountOf(state) > 0 || !shared.state.compare_exchange_strong(state, claimed)) continue;
    std::ranges::copy(hashes, shared.hashes);
    shared.last_unix_nanos = unix_nanos;
    shared.opened_unix_seconds = unix_nanos / 1'000'000'000;
    shared.matches = 0;
    return CounterId{hashes[kSameFailure], slot, GenerationOf(claimed)};
  }
  return std::nullopt;
}

void Counters::Publish(CounterId id) const {
  Advance(id, Phase::kClaimed, Phase::kClaimed, Phase::kOpen);
  for (const Likeness likeness : {kSameSite, kSameFailure, kSameShape})
    AddToIndex(likeness, id.slot);
}

void Counters::AddToIndex(Likeness likeness, uint32_t slot) const {
  const uint64_t hash = slots_[slot].hashes[likeness];
  const std::span bucket = BucketOf(hash);
  const auto is_here = [&](uint64_t other) { return BucketOf(other).data() == bucket.data(); };
  std::atomic<uint16_t>* spare = &bucket[hash % kBucketSize];
  bool is_indexed = false;
  for (std::atomic<uint16_t>& entry : bucket) {
    const uint16_t other = entry;
    const bool is_duplicate = std::find(bucket.data(), &entry, other) != &entry;
    if (other >= slots_.size() || is_duplicate || !ReadSlot(other).is_waiting() ||
        std::ranges::none_of(slots_[other].hashes, is_here)) {
      spare = &entry;
      continue;
    }
    if (slots_[other].hashes[likeness] != hash) continue;
    if (likeness != kSameSite) entry = slot;
    is_indexed = true;
  }
  if (!is_indexed) *spare = slot;
}

bool Counters::Increment(CounterId id, int64_t unix_nanos) const {
  CounterSlot& shared = slots_[id.slot];
  for (uint64_t state = shared.state; GenerationOf(state) == id.generation &&
                                      PhaseOf(state) == Phase::kOpen &&
                                      CountOf(state) < kMaxCount;) {
    shared.last_unix_nanos.store(unix_nanos, std::memory_order_relaxed);
    if (shared.state.compare_exchange_weak(state, state + 1)) return true;
  }
  return false;
}

std::optional<uint64_t> Counters::Advance(CounterId id, Phase first, Phase last, Phase next) const {
  if (Read(id).phase < first) return std::nullopt;
  std::atomic<uint64_t>& shared = slots_[id.slot].state;
  for (uint64_t state = shared;
       GenerationOf(state) == id.generation && PhaseOf(state) >= first && PhaseOf(state) <= last;) {
    const uint64_t count = next < Phase::kClaimed ? 0 : CountOf(state);
    if (shared.compare_exchange_weak(state, StateOf(id.generation, next, count)))
      return CountOf(state);
  }
  return std::nullopt;
}

Counters::Counter Counters::Freeze(CounterId id) const {
  Advance(id, Phase::kClaimed, Phase::kOpen, Phase::kFrozen);
  return Read(id);
}

uint64_t Counters::Release(CounterId id, Phase outcome) const {
  return Advance(id, Phase::kClaimed, Phase::kFrozen, outcome).value_or(0);
}

}  // namespace treefall::spool
