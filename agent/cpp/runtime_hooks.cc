#include "agent/cpp/runtime_hooks.h"

#include <dlfcn.h>
#include <pthread.h>
#include <unwind.h>

#include <atomic>
#include <cstdlib>
#include <cstring>
#include <exception>
#include <mutex>
#include <unordered_map>
#include <utility>

#include "agent/crash/redirect.h"

// The linker defines these: the start of this library, and the end of its code.
// NOLINTBEGIN(bugprone-reserved-identifier)
extern "C" [[gnu::visibility("hidden")]] const char __ehdr_start[], __etext[];
// NOLINTEND(bugprone-reserved-identifier)

#define TREEFALL_SET_TERMINATE "_ZSt13set_terminatePFvvE"

namespace treefall::cpp {
namespace {

constexpr size_t kMaxBacktraceFrames = 256;

using Destructor = void (*)(void*);

struct Throw {
  std::vector<uintptr_t> backtrace;
  Destructor destructor = nullptr;
  bool was_reported = false;
};

struct Throws {
  std::mutex mutex;
  std::unordered_map<const void*, Throw> by_object;
};

// The table is never destroyed, because a program may throw while it exits.
Throws& GlobalThrows() {
  static Throws* const throws = [] {
    const auto unlock = [] { GlobalThrows().mutex.unlock(); };
    auto* created = new Throws;
    pthread_atfork([] { GlobalThrows().mutex.lock(); }, unlock, unlock);
    return created;
  }();
  return *throws;
}

void Destroy(void* object) {
  std::unique_lock lock(GlobalThrows().mutex);
  const auto entry = GlobalThrows().by_object.extract(object);
  lock.unlock();
  if (entry.mapped().destructor != nullptr) entry.mapped().destructor(object);
}

// Records the current stack for `object`. Returns the destructor to pass on to __cxa_throw.
[[gnu::noinline]] Destructor RecordThrow(void* object, Destructor destructor) {
  // When memory is exhausted, recording a throw causes another throw.
  thread_local bool is_recording = false;
  if (std::exchange(is_recording, true)) return destructor;
  try {
    Throw record{Backtrace(), destructor};
    const std::lock_guard lock(GlobalThrows().mutex);
    GlobalThrows().by_object[object] = std::move(record);
    destructor = Destroy;
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): thrown without a stack.
  }
  is_recording = false;
  return destructor;
}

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

std::vector<uintptr_t> Backtrace() {
  struct Walk {
    uintptr_t addresses[kMaxBacktraceFrames];
    size_t size = 0;
  } walk;
  _Unwind_Backtrace(
      [](_Unwind_Context* context, void* data) {
        auto& [addresses, size] = *static_cast<Walk*>(data);
        const uintptr_t address = _Unwind_GetIP(context);
        const bool is_in_agent = address >= reinterpret_cast<uintptr_t>(__ehdr_start) &&
                                 address <= reinterpret_cast<uintptr_t>(__etext);
        if (address != 0 && !is_in_agent) addresses[size++] = address;
        return size < kMaxBacktraceFrames ? _URC_NO_REASON : _URC_END_OF_STACK;
      },
      &walk);
  return {walk.addresses, walk.addresses + walk.size};
}

const void* ObjectOf(const std::exception_ptr& error) {
  static_assert(sizeof error == sizeof(void*));  // True of every runtime of the Itanium C++ ABI.
  const void* object = nullptr;
  std::memcpy(static_cast<void*>(&object), static_cast<const void*>(&error), sizeof object);
  return object;
}

std::vector<Frame> FramesOf(const std::vector<uintptr_t>& backtrace) {
  std::vector<Frame> frames(backtrace.size());
  for (size_t i = 0; i < frames.size(); ++i) frames[i].address = backtrace.rbegin()[i];
  return frames;
}

std::vector<Frame> FramesOfThrow(const void* object) {
  std::unique_lock lock(GlobalThrows().mutex);
  const auto found = GlobalThrows().by_object.find(object);
  if (found == GlobalThrows().by_object.end()) return {};
  // The caller keeps the object alive, so the entry stays valid without the lock.
  const Throw& record = found->second;
  lock.unlock();
  return FramesOf(record.backtrace);
}

void MarkReported(const void* object) {
  const std::lock_guard lock(GlobalThrows().mutex);
  const auto found = GlobalThrows().by_object.find(object);
  if (found != GlobalThrows().by_object.end()) found->second.was_reported = true;
}

bool WasReported(const void* object) {
  const std::lock_guard lock(GlobalThrows().mutex);
  const auto found = GlobalThrows().by_object.find(object);
  return found != GlobalThrows().by_object.end() && found->second.was_reported;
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
