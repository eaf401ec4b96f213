// There are three ways to step from a frame to its caller, and the fastest that applies is used:
//
// 1. Each thread saves one of its walks. Where the stack still holds the same words, the steps are
//    the same. The processor checks many frames at once, because their addresses are known.
// 2. All threads share a cache of the UnwindRule for each return address.
// 3. If any frame has no such rule, _Unwind_Backtrace walks the whole stack.
//
// Both caches identify code by a key: its address, XORed with a hash of its module's build id and
// load address. A library that takes the place of an unloaded one therefore has different keys.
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

constexpr size_t kMaxBacktraceFrames = 256;

uintptr_t WordAt(uintptr_t address) { return *reinterpret_cast<const uintptr_t*>(address); }

struct CodeRange {
  bool Contains(uintptr_t return_address) const { return return_address - 1 - start < size; }

  uintptr_t start, size;
  uint64_t salt;  // What an address is XORed with to give its key.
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
    if (!id.empty()) return CodeRange{start, size, std::hash<std::string_view>()(id) + (start << 8)};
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

UnwindRule RuleAt(uintptr_t return_address, uint64_t key) {
  constexpr auto kRelaxed = std::memory_order_relaxed;
  const uint64_t hash = key * 0x9e3779b97f4a7c15;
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

// A step from a frame to its caller. A later walk that reaches the same key at the same stack
// pointer, and with the same `fp` unless that is 0, takes the same step.
struct Step {
  uint64_t key;
  uintptr_t sp, fp;
  // Where the return address and the caller's frame pointer are. `fp_slot` is 0 if the frame
  // pointer is unchanged.
  uintptr_t pc_slot, fp_slot;
};

struct SavedWalk {
  static constexpr size_t kMaxSteps = kMaxBacktraceFrames + 32;  // Some are in this library.
  // After this many steps that it could not supply, the saved walk is replaced by the next one.
  static constexpr size_t kMaxMisses = 4 * kMaxBacktraceFrames;

  // A signal handler may throw during a walk.
  std::atomic<bool> is_in_use;
  size_t size, misses;
  // The step after the last has only its `sp`.
  Step steps[kMaxSteps + 1];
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

struct Trace {
  uintptr_t addresses[kMaxBacktraceFrames];
  size_t size = 0;
};

// Returns false if the stack has a frame that only the system's unwinder can step from.
[[gnu::noinline]] bool WalkWithCaches(SavedWalk& saved, Trace& trace) {
  using enum UnwindRule::Kind;
  auto [pc, sp, fp_slot] = agent::CallerOfFrame(__builtin_frame_address(0));
  if (saved.misses > SavedWalk::kMaxMisses) saved.size = saved.misses = 0;
  const bool is_saving = saved.size == 0;
  const Step* step = saved.steps;
  const Step* const end = step + saved.size;
  CodeRanges ranges;

  while (pc != 0 && trace.size < kMaxBacktraceFrames) {
    const CodeRange* range = ranges.Find(pc);
    if (range == nullptr) return false;
    const uint64_t salt = range->salt;
    const bool is_shown = salt != kAgentSalt;

    while (step != end && step->sp < sp) ++step;
    if (step->sp == sp) {
      // This loop ends at a frame of another module too, because that has a different salt.
      const Step* const first = step;
      const Step* const last = step + std::min<size_t>(end - step, kMaxBacktraceFrames - trace.size);
      for (uintptr_t* out = trace.addresses + trace.size; step != last; ++step) {
        if (step->key != (pc ^ salt) || (step->fp != 0 && step->fp != WordAt(fp_slot))) break;
        *out++ = pc;
        pc = WordAt(step->pc_slot);
        if (step->fp_slot != 0) fp_slot = step->fp_slot;
      }
      if (is_shown) trace.size += step - first;
      sp = step->sp;
      if (step != first) continue;
    }

    if (is_shown) trace.addresses[trace.size++] = pc;
    const UnwindRule rule = RuleAt(pc, pc ^ salt);
    if (rule.kind == kUnsupported || rule.kind == kOutermost) return rule.kind == kOutermost;
    Step taken{pc ^ salt, sp};
    if (rule.kind != kStackPointer) sp = taken.fp = WordAt(fp_slot);
    sp += rule.cfa_offset;
    if (rule.kind == kRealigned) {
      sp = WordAt(sp);
      fp_slot = taken.fp;
      taken.key = UINT64_MAX;  // The step depends on one more word, so it is never reused.
    } else {
      if (rule.fp_offset != 0) fp_slot = taken.fp_slot = sp + rule.fp_offset;
      ++saved.misses;
    }
    taken.pc_slot = sp + rule.pc_offset;
    pc = WordAt(taken.pc_slot);
    if (is_saving && saved.size < SavedWalk::kMaxSteps) {
      saved.steps[saved.size++] = taken;
      saved.steps[saved.size].sp = sp;
    }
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

std::vector<uintptr_t> Backtrace() {
  Trace trace;
  bool is_complete = false;
  if (SavedWalk* saved = SavedWalkOfThread(); saved != nullptr && !saved->is_in_use.exchange(true)) {
    is_complete = WalkWithCaches(*saved, trace);
    saved->is_in_use.store(false, std::memory_order_release);
  }
  if (!is_complete) WalkWithSystemUnwinder(trace);
  return {trace.addresses, trace.addresses + trace.size};
}

}  // namespace treefall::cpp
// NOLINTEND(performance-no-int-to-ptr)
