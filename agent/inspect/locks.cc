#include "agent/inspect/locks.h"

#include <linux/futex.h>
#include <pthread.h>

#include <algorithm>
#include <cstddef>
#include <optional>
#include <set>
#include <vector>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "agent/crash/futex_call.h"
#include "agent/inspect/proc.h"
#include "analysis/symbols/names.h"

// The layouts of locks are glibc's ABI, so those of <pthread.h> hold for the target too.
namespace treefall::inspect {
namespace {

using agent::FutexCall;
using MutexData = decltype(pthread_mutex_t::__data);
using RwlockData = decltype(pthread_rwlock_t::__data);

constexpr uint32_t kFutexLockPi2 = 13;  // Since Linux 5.14.
constexpr uint32_t kMaxThreadId = 1 << 22;
// The bits of a mutex's `__kind`. The lowest two are its type, and the highest are for elision.
constexpr int kRobustMutex = 16, kInheritingMutex = 32, kCeilingMutex = 64, kSharedMutex = 128;
constexpr int kMutexKindBits = 0x3f3;

uint32_t CommandOf(const FutexCall& call) { return call.operation & FUTEX_CMD_MASK; }
bool IsPrivate(const FutexCall& call) { return (call.operation & FUTEX_PRIVATE_FLAG) != 0; }

v1::Wait WaitOn(const char* kind, uint64_t address) {
  v1::Wait wait;
  wait.set_kind(kind);
  wait.set_address(address);
  return wait;
}

class LockReader {
 public:
  explicit LockReader(Target& target) : target_(target), memory_(target.memory) {}

  NativeWaits Read() && {
    for (const ThreadState& thread : target_.threads) {
      ids_.emplace(IdInOwnNamespace(thread), thread.id);
      if (thread.registers && thread.registers->thread_pointer != 0)
        descriptors_.emplace(thread.registers->thread_pointer, thread.id);
    }
    for (const ThreadState& thread : target_.threads) {
      if (auto wait = WaitOf(thread)) waits_.emplace(thread.id, *std::move(wait));
    }
    for (const ThreadState& thread : target_.threads) FindRefusedMutex(thread);
    for (const ThreadState& thread : target_.threads) {
      if (const auto wait = waits_.find(thread.id); wait != waits_.end())
        wait->second.set_is_timed(agent::InterruptedCall(*thread.registers)->timeout != 0);
    }
    return std::move(waits_);
  }

 private:
  // A lock records this id, which in a container differs from the one that the host sees.
  uint32_t IdInOwnNamespace(const ThreadState& thread) {
    uint32_t id = 0;
    if (thread.registers) {
      id = memory_.Read<uint32_t>(thread.registers->thread_pointer + agent::kThreadIdOffset)
               .value_or(0);
    } else if (!target_.proc.empty()) {
      const std::string ids = StatusField(thread.id, "NSpid");
      if (!absl::SimpleAtoi(ids.substr(ids.rfind('\t') + 1), &id)) id = 0;
    }
    return id != 0 && id <= kMaxThreadId ? id : thread.id;
  }

  // `owner` is the id that the lock records, or 0.
  v1::Wait HeldBy(uint32_t owner, v1::Wait wait) const {
    if (const auto found = ids_.find(owner); found != ids_.end()) {
      wait.set_owner_thread(found->second);
    } else if (owner != 0 && std::ranges::count(target_.threads, owner, &ThreadState::id) == 0) {
      wait.set_owner_thread(owner);
    }
    return wait;
  }

  std::optional<v1::Wait> WaitOf(const ThreadState& thread) {
    const auto call = thread.registers ? agent::InterruptedCall(*thread.registers) : std::nullopt;
    if (!call || call->address % sizeof(uint32_t) != 0 || !memory_.Read<uint32_t>(call->address))
      return std::nullopt;
    const uint32_t command = CommandOf(*call);
    if (command == FUTEX_LOCK_PI || command == kFutexLockPi2)
      return InheritingMutexAt(call->address);
    const bool has_bitset = command == FUTEX_WAIT_BITSET && call->bitset == FUTEX_BITSET_MATCH_ANY;
    if (command != FUTEX_WAIT && !has_bitset) return std::nullopt;
    if (auto wait = AsJoin(*call)) return wait;
    if (auto wait = AsMutex(*call)) return wait;
    if (auto wait = AsStream(*call)) return wait;
    if (auto wait = AsRwlock(*call)) return wait;
    if (auto wait = AsCondition(*call, thread.registers->sp())) return wait;
    // A second argument of 0 is common in other system calls.
    if (call->operation == FUTEX_WAIT) return std::nullopt;
    return WaitOn("futex", call->address);
  }

  // The kernel wakes a futex in a thread's descriptor when the thread ends. It is the only futex
  // there that is not private.
  std::optional<v1::Wait> AsJoin(const FutexCall& call) {
    constexpr uint64_t kDescriptorBytes = 1600;
    auto joined = descriptors_.upper_bound(call.address);
    if (IsPrivate(call) || call.value == 0 || joined == descriptors_.begin()) return std::nullopt;
    --joined;
    if (call.address - joined->first >= kDescriptorBytes) return std::nullopt;
    v1::Wait wait = WaitOn("pthread_join", joined->first);
    wait.set_owner_thread(joined->second);
    return wait;
  }

  // Returns a mutex that some thread holds.
  std::optional<MutexData> MutexAt(uint64_t address) {
    const auto mutex = memory_.Read<MutexData>(address);
    if (!mutex || mutex->__lock == 0 || mutex->__nusers == 0 ||
        (mutex->__kind & ~kMutexKindBits) != 0) {
      return std::nullopt;
    }
    return mutex;
  }

  std::optional<v1::Wait> InheritingMutexAt(uint64_t address) {
    const auto mutex = MutexAt(address);
    if (!mutex || (mutex->__kind & kInheritingMutex) == 0) return std::nullopt;
    return HeldBy(mutex->__lock & FUTEX_TID_MASK, WaitOn("pthread_mutex_t", address));
  }

  std::optional<v1::Wait> AsMutex(const FutexCall& call) {
    constexpr uint32_t kContended = 2, kCeilingBits = 0xfff80000;
    const auto mutex = MutexAt(call.address);
    // Rust's locks also wait for the value 2, with a bitset. glibc uses one only with a timeout.
    if (!mutex || (CommandOf(call) != FUTEX_WAIT && call.timeout == 0)) return std::nullopt;
    const v1::Wait wait = WaitOn("pthread_mutex_t", call.address);
    if ((mutex->__kind & kRobustMutex) != 0) {
      if ((call.value & FUTEX_WAITERS) == 0) return std::nullopt;
      return HeldBy(mutex->__lock & FUTEX_TID_MASK, wait);
    }
    const uint32_t ceiling = (mutex->__kind & kCeilingMutex) != 0 ? kCeilingBits : 0;
    const bool is_recursive = (mutex->__kind & 3) == PTHREAD_MUTEX_RECURSIVE;
    const auto owner = static_cast<uint32_t>(mutex->__owner);
    if ((call.value & ~ceiling) != kContended || owner > kMaxThreadId ||
        (mutex->__count != 0 && !is_recursive && ceiling == 0) || mutex->__list.__next != nullptr ||
        IsPrivate(call) == ((mutex->__kind & kSharedMutex) != 0)) {
      return std::nullopt;
    }
    return HeldBy(owner, wait);
  }

  // The lock of a stdio stream has a count, and then its owner's descriptor.
  std::optional<v1::Wait> AsStream(const FutexCall& call) {
    const auto owner = descriptors_.find(memory_.Word(call.address + 8));
    if (call.operation != FUTEX_WAIT_PRIVATE || call.value != 2 || owner == descriptors_.end())
      return std::nullopt;
    v1::Wait wait = WaitOn("FILE", call.address);
    wait.set_owner_thread(owner->second);
    return wait;
  }

  // A lock for reading records no owner.
  std::optional<v1::Wait> AsRwlock(const FutexCall& call) {
    constexpr uint32_t kWritePhase = 1, kWriteLocked = 2, kReadersWait = 4, kFutexUsed = 2;
    for (const uint64_t offset :
         {offsetof(RwlockData, __wrphase_futex), offsetof(RwlockData, __writers_futex),
          offsetof(RwlockData, __readers)}) {
      const uint64_t address = call.address - offset;
      const auto lock = memory_.Read<RwlockData>(address);
      const bool is_awaited =
          offset == 0 ? (call.value & kReadersWait) != 0 : (call.value | 1) == (kFutexUsed | 1);
      if (!is_awaited || !lock || address % alignof(RwlockData) != 0 ||
          (lock->__readers & kWriteLocked) == 0 || lock->__wrphase_futex > 3 ||
          (lock->__writers_futex | kFutexUsed) != 3 || lock->__pad3 != 0 || lock->__pad4 != 0 ||
          lock->__shared != (IsPrivate(call) ? 0 : 1) ||
          lock->__flags > PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP) {
        continue;
      }
      return HeldBy((lock->__readers & kWritePhase) != 0 ? lock->__cur_writer : 0,
                    WaitOn("pthread_rwlock_t", address));
    }
    return std::nullopt;
  }

  // A condition variable has a pair of futexes, just after its count of waiters. Their offset
  // changed in glibc 2.41, but the waiter keeps the variable's address near the top of its stack.
  std::optional<v1::Wait> AsCondition(const FutexCall& call, uint64_t sp) {
    constexpr uint64_t kSearchedBytes = 512;
    const uint64_t pair = call.address & ~uint64_t{7};
    const uint32_t waiters = memory_.Read<uint32_t>(pair - 4).value_or(0) >> 3;
    if (waiters == 0 || waiters > kMaxThreadId) return std::nullopt;
    for (uint64_t at = 0; at < kSearchedBytes; at += sizeof at) {
      const uint64_t address = memory_.Word(sp + at);
      if (address != pair - 40 && address != pair - 32) continue;
      // It starts with twice the number of waits that have ever begun.
      const uint64_t waits = memory_.Word(address) / 2;
      if (waits >= waiters && waits < uint64_t{1} << 40) return WaitOn("pthread_cond_t", address);
    }
    return std::nullopt;
  }

  // The kernel refuses the lock that would complete a cycle of priority-inheriting mutexes. glibc
  // then sleeps for ever on a word of its own frame, and the mutex is left in a register or a slot.
  void FindRefusedMutex(const ThreadState& thread) {
    constexpr uint64_t kMaxFrameBytes = 256;
    const auto wait = waits_.find(thread.id);
    if (!thread.registers || wait == waits_.end() || wait->second.kind() != "futex") return;
    const uint64_t sp = thread.registers->sp(), word = wait->second.address();
    if (word - sp > kMaxFrameBytes || memory_.Read<uint32_t>(word) != 0) return;
    std::set<uint64_t> pointers;
    for (const uint64_t value : thread.registers->dwarf)
      pointers.insert({value, value - offsetof(MutexData, __kind)});
    for (uint64_t at = 0; at < kMaxFrameBytes; at += sizeof at)
      pointers.insert(memory_.Word(sp + at));
    std::vector<v1::Wait> candidates;
    for (const uint64_t pointer : pointers) {
      const auto mutex = InheritingMutexAt(pointer);
      if (mutex && (memory_.Word(pointer) & FUTEX_WAITERS) != 0 &&
          WaitsThroughMutexes(static_cast<pid_t>(mutex->owner_thread()), thread.id)) {
        candidates.push_back(*mutex);
      }
    }
    if (candidates.size() == 1) wait->second = candidates[0];
  }

  bool WaitsThroughMutexes(pid_t waiter, pid_t owner) const {
    for (size_t steps = 0; steps < waits_.size(); ++steps) {
      const auto wait = waits_.find(waiter);
      if (wait == waits_.end() || wait->second.kind() != "pthread_mutex_t") break;
      waiter = static_cast<pid_t>(wait->second.owner_thread());
      if (waiter == owner) return true;
    }
    return false;
  }

  Target& target_;
  Memory& memory_;
  std::map<uint32_t, pid_t> ids_;          // By the id in the thread's own namespace.
  std::map<uint64_t, pid_t> descriptors_;  // By address.
  NativeWaits waits_;
};

std::string NameOfVariableAt(Modules& modules, uint64_t address) {
  Module* module = modules.At(address);
  const ElfFile* file = module != nullptr ? modules.FileOf(*module) : nullptr;
  const auto variable = file != nullptr ? VariableAt(*file, address - module->bias) : std::nullopt;
  if (!variable) return "";
  const std::string name = FunctionName(variable->symbol);
  return variable->offset == 0 ? name : absl::StrCat(name, "+", variable->offset);
}

}  // namespace

NativeWaits ReadNativeWaits(Target& target) { return LockReader(target).Read(); }

void NameLocks(Modules& modules, NativeWaits& waits) {
  std::map<uint64_t, std::string> names;
  for (auto& [thread, wait] : waits) {
    const auto [name, is_new] = names.try_emplace(wait.address());
    if (is_new) name->second = NameOfVariableAt(modules, wait.address());
    wait.set_name(name->second);
  }
}

void AddNativeWaits(const NativeWaits& waits, v1::Report& report) {
  for (v1::Thread& thread : *report.mutable_threads()) {
    const auto wait = waits.find(static_cast<pid_t>(thread.id()));
    if (wait == waits.end()) continue;
    if (!thread.has_waits_for()) *thread.mutable_waits_for() = wait->second;
    thread.mutable_waits_for()->set_is_timed(wait->second.is_timed());
  }
}

}  // namespace treefall::inspect
