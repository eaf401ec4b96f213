#include "agent/cpp/runtime_hooks.h"

#include <dlfcn.h>
#include <pthread.h>

#include <array>
#include <atomic>
#include <cstdlib>
#include <cstring>
#include <exception>
#include <mutex>
#include <unordered_map>
#include <utility>

#include "agent/cpp/backtrace.h"
#include "agent/crash/redirect.h"

#define TREEFALL_SET_TERMINATE "_ZSt13set_terminatePFvvE"

namespace treefall::cpp {
namespace {

using Destructor = void (*)(void*);

struct Throw {
  std::vector<uintptr_t> backtrace;
  Destructor destructor = nullptr;
  std::atomic<bool> was_reported = false;
};

// The live exceptions that some of the threads have thrown. Threads are given the shards in turn,
// so that they do not wait for each other. The runtime's header of an exception has no spare field
// for the record, and Capture may be given an object that has no such header.
struct alignas(64) Shard {
  Throw& Add(const void* object) {
    if (spare.empty()) return by_object[object];
    spare.key() = object;
    return by_object.insert(std::move(spare)).position->second;
  }

  std::mutex mutex;
  std::unordered_map<const void*, Throw> by_object;
  // The entry of the last exception that was destroyed. Reusing it saves two allocations.
  decltype(by_object)::node_type spare;
};

// A fork holds all their locks, and ThreadSanitizer allows a thread to hold only 64.
constexpr size_t kShards = 32;

// The shards are never destroyed, because a program may throw while it exits. They are not on the
// heap, because the first throw may be a std::bad_alloc.
std::array<Shard, kShards>& Shards() {
  static auto* const shards = [] {
    alignas(Shard) static char storage[sizeof(std::array<Shard, kShards>)];
    const auto lock = [] {
      for (Shard& shard : Shards()) shard.mutex.lock();
    };
    const auto unlock = [] {
      for (Shard& shard : Shards()) shard.mutex.unlock();
    };
    pthread_atfork(lock, unlock, unlock);
    return new (storage) std::array<Shard, kShards>;
  }();
  return *shards;
}

// Returns null if `object` was never thrown. The record is valid for as long as the object lives.
Throw* FindThrow(const void* object) {
  for (Shard& shard : Shards()) {
    const std::lock_guard lock(shard.mutex);
    const auto found = shard.by_object.find(object);
    if (found != shard.by_object.end()) return &found->second;
  }
  return nullptr;
}

[[gnu::noinline]] void Destroy(Shard& shard, void* object) {
  std::unique_lock lock(shard.mutex);
  auto entry = shard.by_object.extract(object);
  const Destructor destructor = entry.mapped().destructor;
  shard.spare.swap(entry);
  lock.unlock();
  if (destructor != nullptr) destructor(object);
}

// Each shard has its own destructor, so any thread can destroy an exception without a search.
template <size_t... kIndex>
constexpr std::array<Destructor, kShards> DestructorsOf(std::index_sequence<kIndex...>) {
  return {[](void* object) { Destroy(Shards()[kIndex], object); }...};
}

// Records the current stack for `object`. Returns the destructor to pass on to __cxa_throw.
[[gnu::noinline]] Destructor RecordThrow(void* object, Destructor destructor) {
  static constexpr auto kDestructors = DestructorsOf(std::make_index_sequence<kShards>());
  static std::atomic<size_t> threads;
  thread_local const size_t index = threads++ % kShards;
  // When memory is exhausted, recording a throw causes another throw.
  thread_local bool is_recording = false;
  if (std::exchange(is_recording, true)) return destructor;
  try {
    const Trace trace = Backtrace();
    Shard& shard = Shards()[index];
    const std::lock_guard lock(shard.mutex);
    Throw& record = shard.Add(object);
    record.destructor = std::exchange(destructor, kDestructors[index]);
    record.was_reported.store(false, std::memory_order_relaxed);
    record.backtrace.clear();  // If the next line throws, the record has no stack.
    record.backtrace.assign(trace.begin(), trace.end());
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): thrown without a stack.
  }
  is_recording = false;
  return destructor;
}

// The last call is a jump in an optimized build, so the runtime has no extra frame to unwind.
void RecordAndThrow(void* object, void* type, Destructor destructor) {
  using Function = void (*)(void*, void*, Destructor);
  static const auto next = reinterpret_cast<Function>(dlsym(RTLD_NEXT, "__cxa_throw"));
  next(object, type, RecordThrow(object, destructor));
}

using Handler = std::terminate_handler;

std::atomic<Handler> g_report, g_original_handler, g_current_handler;

Handler SetInRuntime(Handler handler) {
  return reinterpret_cast<Handler (*)(Handler)>(dlsym(RTLD_NEXT, TREEFALL_SET_TERMINATE))(handler);
}

void OnTerminate() {
  // The program's handler may chain to the result of std::get_terminate, which is this function.
  thread_local bool is_inside = false;
  const bool was_inside = std::exchange(is_inside, true);
  if (!was_inside) g_report.load()();
  if (const Handler next = was_inside ? g_original_handler : g_current_handler) next();
  std::abort();
}

Handler SetTerminate(Handler handler) {
  return g_report != nullptr ? g_current_handler.exchange(handler) : SetInRuntime(handler);
}

}  // namespace

const void* ObjectOf(const std::exception_ptr& error) {
  static_assert(sizeof error == sizeof(void*));  // True of every runtime of the Itanium C++ ABI.
  const void* object = nullptr;
  std::memcpy(static_cast<void*>(&object), static_cast<const void*>(&error), sizeof object);
  return object;
}

std::vector<Frame> FramesOf(std::span<const uintptr_t> backtrace) {
  std::vector<Frame> frames(backtrace.size());
  for (size_t i = 0; i < frames.size(); ++i) frames[i].address = backtrace.rbegin()[i];
  return frames;
}

std::vector<Frame> FramesOfThrow(const void* object) {
  const Throw* record = FindThrow(object);
  return record != nullptr ? FramesOf(record->backtrace) : std::vector<Frame>();
}

void MarkReported(const void* object) {
  if (Throw* record = FindThrow(object)) record->was_reported = true;
}

bool WasReported(const void* object) {
  const Throw* record = FindThrow(object);
  return record != nullptr && record->was_reported;
}

void RedirectThrows() {
  static agent::Redirection throws("__cxa_throw", reinterpret_cast<void*>(RecordAndThrow));
  throws.Apply();
}

// An asm label is used because compilers declare __cxa_throw themselves, each in a different way.
[[gnu::visibility("default")]] void InterposedThrow(void* object, void* type,
                                                    Destructor destructor) asm("__cxa_throw");

void InterposedThrow(void* object, void* type, Destructor destructor) {
  RecordAndThrow(object, type, destructor);
}

void HookTerminate(void (*report)()) {
  if (g_report.exchange(report) == nullptr)
    g_current_handler = g_original_handler = SetInRuntime(OnTerminate);
  static agent::Redirection calls(TREEFALL_SET_TERMINATE, reinterpret_cast<void*>(SetTerminate));
  calls.Apply();
}

[[gnu::visibility("default")]] Handler InterposedSetTerminate(Handler handler) asm(
    TREEFALL_SET_TERMINATE);

Handler InterposedSetTerminate(Handler handler) { return SetTerminate(handler); }

}  // namespace treefall::cpp
