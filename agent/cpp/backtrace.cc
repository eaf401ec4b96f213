// There are three ways to step from a frame to its caller, and the fastest that applies is used:
//
// 1. Each thread saves one of its walks. Where the stack has the same chain of calls, at any
// address,
//    the steps are the same. They are checked in parallel, because no load depends on another.
// 2. All threads share a cache of the UnwindRule for each return address.
// 3. If any frame has no such rule, _Unwind_Backtrace walks the whole stack.
//
// Both caches identify code by its address and its module's salt, which is a hash of the build id
// and the load address. So they never mistake a library for an unloaded one that had its address.
#include "agent/cpp/backtrace.h"

#include <dlfcn.h>
#include <link.h>
#include <pthread.h>
#include <unwind.h>

#include <algorithm>
#include <atomic>
#include <bit>
#include <cstdlib>
#include <cstring>
#include <optional>
#include <span>
#include <string_view>
#include <utility>

#include "agent/core/build_id.h"
#include "agent/cpp/unwind_rule.h"
#include "agent/crash/architecture.h"

// The linker defines these: the start of this library, and the end of its code.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" [[gnu::visibility("hidden")]] const char __ehdr_start[], __etext[];
// NOLINTEND(bugprone-reserved-identifier)

// NOLINTBEGIN(performance-no-int-to-ptr): a stack holds addresses as numbers.
namespace treefall::cpp {
namespace {

constexpr uint64_t kHashFactor = 0x9e3779b97f4a7c15;  // 2^64 divided by the golden ratio.

uintptr_t WordAt(uintptr_t address) { return *reinterpret_cast<const uintptr_t*>(address); }

struct CodeRange {
  bool Contains(uintptr_t return_address) const { return return_address - 1 - start < size; }

  uintptr_t start, size;
  uint64_t salt;
};

// Neither the program nor this library can be replaced, so their salts are constant.
constexpr uint64_t kProgramSalt = 0, kAgentSalt = uint64_t{1} << 63;

CodeRange AgentRange() {
  const auto start = reinterpret_cast<uintptr_t>(__ehdr_start);
  return {start, reinterpret_cast<uintptr_t>(__etext) - start, kAgentSalt};
}

// Returns nothing for generated code, and for a library that has no build id.
std::optional<CodeRange> FindCodeRange(uintptr_t return_address) {
  dl_find_object found;  // Unlike dl_iterate_phdr, _dl_find_object takes no lock.
  if (_dl_find_object(reinterpret_cast<void*>(return_address - 1), &found) != 0) return {};
  const auto start = reinterpret_cast<uintptr_t>(found.dlfo_map_start);
  const uintptr_t size = reinterpret_cast<uintptr_t>(found.dlfo_map_end) - start;
  if (found.dlfo_link_map->l_name[0] == '\0') return CodeRange{start, size, kProgramSalt};

  constexpr size_t kMinPageSize = 4096;
  const auto& header = *reinterpret_cast<const Elf64_Ehdr*>(start);
  if (std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 ||
      header.e_phoff + header.e_phnum * sizeof(Elf64_Phdr) > kMinPageSize) {
    return {};
  }
  const auto* segments = reinterpret_cast<const Elf64_Phdr*>(start + header.e_phoff);
  for (const Elf64_Phdr& segment : std::span(segments, header.e_phnum)) {
    if (segment.p_type != PT_NOTE) continue;
    const auto* notes = reinterpret_cast<char*>(found.dlfo_link_map->l_addr + segment.p_vaddr);
    const std::string_view id = agent::BuildIdFromNotes({notes, segment.p_memsz}, segment.p_align);
    if (!id.empty())
      return CodeRange{start, size, std::hash<std::string_view>()(id) + (start << 8)};
  }
  return {};
}

// The modules that one walk has met. None can be unloaded while it has a frame on the stack.
class CodeRanges {
 public:
  const CodeRange* Find(uintptr_t return_address) {
    for (const CodeRange& range : std::span(ranges_, std::min(added_, std::size(ranges_)))) {
      if (range.Contains(return_address)) return &range;
    }
    const std::optional<CodeRange> found =
        AgentRange().Contains(return_address) ? AgentRange() : FindCodeRange(return_address);
    return found ? &(ranges_[added_++ % std::size(ranges_)] = *found) : nullptr;
  }

 private:
  CodeRange ranges_[8];
  size_t added_ = 0;
};

// An entry of the cache needs no lock: `check` is the rule XORed with the hash of its key, so an
// entry that is half written matches no key.
struct CachedRule {
  std::atomic<uint64_t> check, rule;
};

constexpr int kRuleSetBits = 11;
alignas(64) CachedRule g_rule_sets[1 << kRuleSetBits][4];

UnwindRule RuleAt(uintptr_t return_address, uint64_t salt) {
  constexpr auto kRelaxed = std::memory_order_relaxed;
  const uint64_t hash = (return_address ^ salt) * kHashFactor;
  auto& set = g_rule_sets[hash >> (64 - kRuleSetBits)];
  for (const CachedRule& entry : set) {
    const uint64_t rule = entry.rule.load(kRelaxed);
    if ((entry.check.load(kRelaxed) ^ rule) == hash) return std::bit_cast<UnwindRule>(rule);
  }
  const UnwindRule result = ReadUnwindRule(return_address);
  // The new entry goes first, and the oldest is dropped.
  auto rule = std::bit_cast<uint64_t>(result);
  uint64_t check = hash ^ rule;
  for (CachedRule& entry : set) {
    check = entry.check.exchange(check, kRelaxed);
    rule = entry.rule.exchange(rule, kRelaxed);
  }
  return result;
}

using agent::StackFrame;

// Moves `frame` to its caller. Returns the frame pointer that this depended on, or 0.
uintptr_t StepToCaller(UnwindRule rule, StackFrame& frame) {
  const uintptr_t fp = rule.kind == UnwindRule::kStackPointer ? 0 : WordAt(frame.fp_slot);
  frame.sp = (fp != 0 ? fp : frame.sp) + rule.cfa_offset;
  if (rule.kind == UnwindRule::kRealigned) {
    frame.sp = WordAt(frame.sp);
    frame.fp_slot = fp;
  } else if (rule.fp_offset != 0) {
    frame.fp_slot = frame.sp + rule.fp_offset;
  }
  frame.pc = WordAt(frame.sp + rule.pc_offset);
  return fp;
}

// One earlier walk of a thread. All zeros is an empty one.
class SavedWalk {
 public:
  // Starts a walk. It is saved if there is none yet, or if the saved one has stopped being of use.
  void Start() {
    constexpr size_t kMaxMisses = 4 * kMaxBacktraceFrames;
    if (misses_ > kMaxMisses) size_ = misses_ = 0;
    is_saving_ = size_ == 0;
    next_ = 0;
  }

  // Takes the saved steps from `frame` that are still valid, up to the end of its module, and
  // appends their frames to `trace` unless that is null. Returns false if there are none.
  bool Reuse(uint64_t salt, StackFrame& frame, Trace* trace) {
    if (is_saving_) return false;
    // Recursion repeats return addresses, so a frame at the same place is the best match.
    while (next_ < size_ && frames_[next_].sp < frame.sp) ++next_;
    const size_t first = next_ < size_ && pcs_[next_] == frame.pc ? next_ : IndexOf(frame.pc);
    const SavedFrame& saved = frames_[first];
    if (first >= size_ || pcs_[first] != frame.pc || saved.salt != salt) return false;
    size_t end = saved.end;
    if (trace != nullptr) end = std::min(end, first + kMaxBacktraceFrames - trace->size);
    const uintptr_t shift = frame.sp - saved.sp;
    end = FirstChange(first, end, shift, frame.fp_slot);
    if (trace != nullptr) {
      std::copy(pcs_ + first, pcs_ + end, trace->addresses + trace->size);
      trace->size += end - first;
    }
    frame.pc = pcs_[end];
    frame.sp = frames_[end].sp + shift;
    if (frames_[end].fp_slot != saved.fp_slot) frame.fp_slot = frames_[end].fp_slot + shift;
    if (first == next_) next_ = end;
    return end != first;
  }

  // Takes one step from `frame` by its rule.
  void Take(UnwindRule rule, uint64_t salt, StackFrame& frame) {
    const bool is_reusable = rule.kind != UnwindRule::kRealigned;  // That reads a third word.
    misses_ += is_reusable ? 1 : 0;
    if (!is_saving_ || size_ == kMaxSteps) {
      StepToCaller(rule, frame);
      return;
    }
    SetFrame(frame, salt, is_reusable);
    fps_[size_] = StepToCaller(rule, frame);
    pc_slots_[size_++] = frame.sp + rule.pc_offset;
    SetFrame(frame, 0, false);
  }

  void Finish() {
    if (!is_saving_) return;
    for (size_t i = size_; i-- > 0;) {
      SavedFrame& frame = frames_[i];
      const SavedFrame& caller = frames_[i + 1];
      IndexOf(pcs_[i]) = i;
      if (frame.end > i && caller.salt == frame.salt) frame.end = caller.end;
      if (fps_[i] == 0) {
        frame.next_fp_use = caller.next_fp_use;
      } else if (caller.fp_slot == fps_[i] &&
                 pc_slots_[i] == fps_[i] + agent::kReturnAddressOffset) {
        frame.next_irregular = caller.next_irregular;
      }
    }
  }

  std::atomic<bool> is_in_use;  // A signal handler may throw during a walk.

 private:
  static constexpr size_t kMaxSteps = kMaxBacktraceFrames + 32;  // Some are in this library.
  static constexpr int kIndexBits = 10;

  struct SavedFrame {
    uintptr_t sp, fp_slot;
    uint64_t salt;
    // The first step from here that is in another module or not reusable, the first that uses the
    // frame pointer, and the first that does not simply follow the list of frame pointers.
    uint16_t end, next_fp_use, next_irregular;
  };

  // A hash table from a return address to its innermost frame. An entry may be that of another.
  uint16_t& IndexOf(uintptr_t pc) { return indexes_[(pc * kHashFactor) >> (64 - kIndexBits)]; }

  // Returns the first step that would now read other values, or `end`. The frames are now `shift`
  // bytes higher than they were. A word is known to be on the stack only if those before it are the
  // same. Loads limit the speed, so the two common kinds of frame have loops that need fewer.
  size_t FirstChange(size_t first, size_t end, uintptr_t shift, uintptr_t fp_slot) const {
    size_t i = first;
#pragma GCC unroll 4
    for (const size_t stop = std::min<size_t>(end, frames_[i].next_fp_use); i < stop; ++i) {
      if (WordAt(pc_slots_[i] + shift) != pcs_[i + 1]) return i;
    }
    // The slots differ if an inner frame that was not on the saved stack holds the frame pointer.
    if (fp_slot != frames_[first].fp_slot + shift) return i;
    fp_slot = frames_[i].fp_slot + shift;
#pragma GCC unroll 4
    for (const size_t stop = std::min<size_t>(end, frames_[i].next_irregular); i < stop; ++i) {
      const uintptr_t fp = fps_[i] + shift;
      if (WordAt(fp_slot) != fp || WordAt(fp + agent::kReturnAddressOffset) != pcs_[i + 1])
        return i;
      fp_slot = fp;
    }
    for (; i < end; ++i) {
      if (fps_[i] != 0 && WordAt(frames_[i].fp_slot + shift) != fps_[i] + shift) return i;
      if (WordAt(pc_slots_[i] + shift) != pcs_[i + 1]) return i;
    }
    return end;
  }

  void SetFrame(const StackFrame& frame, uint64_t salt, bool is_reusable) {
    pcs_[size_] = frame.pc;
    frames_[size_] = {frame.sp, frame.fp_slot, salt, size_, size_, size_};
    if (is_reusable) ++frames_[size_].end;
  }

  uint16_t size_;
  size_t misses_, next_;
  bool is_saving_;
  uint16_t indexes_[1 << kIndexBits];
  // Step i leads from frame i to frame i + 1. The arrays are separate so that FirstChange reads
  // little memory.
  SavedFrame frames_[kMaxSteps + 1];
  uintptr_t pcs_[kMaxSteps + 1];
  uintptr_t fps_[kMaxSteps];       // The frame pointer that each step used, or 0.
  uintptr_t pc_slots_[kMaxSteps];  // Where each step found the return address.
};

// Returns null if memory is exhausted. A thread_local would take space in every thread, would abort
// if memory were exhausted, and could be destroyed before a destructor that throws.
SavedWalk* SavedWalkOfThread() {
  static pthread_key_t key;
  static const bool has_key = pthread_key_create(&key, std::free) == 0;
  if (!has_key) return nullptr;
  void* saved = pthread_getspecific(key);
  if (saved == nullptr) {
    saved = std::calloc(1, sizeof(SavedWalk));
    if (pthread_setspecific(key, saved) != 0) std::free(std::exchange(saved, nullptr));
  }
  return static_cast<SavedWalk*>(saved);
}

// Returns false if the stack has a frame that only the system's unwinder can step from.
[[gnu::noinline]] bool WalkWithCaches(SavedWalk& saved, Trace& trace) {
  StackFrame frame = agent::CallerOfFrame(__builtin_frame_address(0));
  CodeRanges ranges;
  while (frame.pc != 0 && trace.size < kMaxBacktraceFrames) {
    const CodeRange* range = ranges.Find(frame.pc);
    if (range == nullptr) return false;
    const bool is_shown = range->salt != kAgentSalt;
    if (saved.Reuse(range->salt, frame, is_shown ? &trace : nullptr)) continue;
    if (is_shown) trace.addresses[trace.size++] = frame.pc;
    const UnwindRule rule = RuleAt(frame.pc, range->salt);
    if (rule.kind == UnwindRule::kUnsupported) return false;
    if (rule.kind == UnwindRule::kOutermost) break;
    saved.Take(rule, range->salt, frame);
  }
  return true;
}

void WalkWithSystemUnwinder(Trace& trace) {
  trace.size = 0;
  _Unwind_Backtrace(
      [](_Unwind_Context* context, void* data) {
        auto& [addresses, size] = *static_cast<Trace*>(data);
        const uintptr_t address = _Unwind_GetIP(context);
        if (address != 0 && !AgentRange().Contains(address)) addresses[size++] = address;
        return size < kMaxBacktraceFrames ? _URC_NO_REASON : _URC_END_OF_STACK;
      },
      &trace);
}

}  // namespace

Trace Backtrace() {
  Trace trace;
  bool is_complete = false;
  if (SavedWalk* saved = SavedWalkOfThread();
      saved != nullptr && !saved->is_in_use.exchange(true)) {
    saved->Start();
    is_complete = WalkWithCaches(*saved, trace);
    saved->Finish();
    saved->is_in_use.store(false, std::memory_order_release);
  }
  if (!is_complete) WalkWithSystemUnwinder(trace);
  return trace;
}

}  // namespace treefall::cpp
// NOLINTEND(performance-no-int-to-ptr)
