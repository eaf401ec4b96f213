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

constexpr size_t kMostFrames = 256;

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

// Never destroyed: a program may throw while it exits.
Throws& TheThrows() {
  static Throws* const throws = [] {
    const auto unlock = [] { TheThrows().mutex.unlock(); };
    auto* made = new Throws;
    pthread_atfork([] { TheThrows().mutex.lock(); }, unlock, unlock);
    return made;
  }();
  return *throws;
}

void Destroy(void* object) {
  std::unique_lock lock(TheThrows().mutex);
  const auto entry = TheThrows().by_object.extract(object);
  lock.unlock();
  if (entry.mapped().destructor != nullptr) entry.mapped().destructor(object);
}

// Returns the destructor to throw it with.
[[gnu::noinline]] Destructor Note(void* object, Destructor destructor) {
  // With no memory left, noting this throw makes another.
  thread_local bool is_noting = false;
  if (std::exchange(is_noting, true)) return destructor;
  try {
    Throw noted{Backtrace(), destructor};
    const std::lock_guard lock(TheThrows().mutex);
    TheThrows().by_object[object] = std::move(noted);
    destructor = Destroy;
  } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): it goes with no stack.
  }
  is_noting = false;
  return destructor;
}

void NoteAndThrow(void* object, void* type, Destructor destructor) {
  using Function = void (*)(void*, void*, Destructor);
  static const auto next = reinterpret_cast<Function>(dlsym(RTLD_NEXT, "__cxa_throw"));
  next(object, type, Note(object, destructor));
}

using Handler = std::terminate_handler;

std::atomic<Handler> g_report, g_first, g_current;

Handler SetInRuntime(Handler handler) {
  return reinterpret_cast<Handler (*)(Handler)>(dlsym(RTLD_NEXT, TREEFALL_SET_TERMINATE))(handler);
}

void OnTerminate() {
  // A handler may pass on to what std::get_terminate gave it, which is this.
  thread_local bool is_inside = false;
  const bool was_inside = std::exchange(is_inside, true);
  if (!was_inside) g_report.load()();
  if (const Handler next = was_inside ? g_first : g_current) next();
  std::abort();
}

Handler Set(Handler handler) {
  return g_report != nullptr ? g_current.exchange(handler) : SetInRuntime(handler);
}

}  // namespace

std::vector<uintptr_t> Backtrace() {
  struct Walk {
    uintptr_t addresses[kMostFrames];
    size_t size = 0;
  } walk;
  _Unwind_Backtrace(
      [](_Unwind_Context* context, void* data) {
        auto& [addresses, size] = *static_cast<Walk*>(data);
        const uintptr_t address = _Unwind_GetIP(context);
        const bool is_own = address >= reinterpret_cast<uintptr_t>(__ehdr_start) &&
                            address <= reinterpret_cast<uintptr_t>(__etext);
        if (address != 0 && !is_own) addresses[size++] = address;
        return size < kMostFrames ? _URC_NO_REASON : _URC_END_OF_STACK;
      },
      &walk);
  return {walk.addresses, walk.addresses + walk.size};
}

const void* ObjectOf(const std::exception_ptr& error) {
  static_assert(sizeof error == sizeof(void*));  // As the Itanium ABI's runtimes have it.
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
  std::unique_lock lock(TheThrows().mutex);
  const auto found = TheThrows().by_object.find(object);
  if (found == TheThrows().by_object.end()) return {};
  // The caller keeps the object, and so its entry, alive.
  const Throw& noted = found->second;
  lock.unlock();
  return FramesOf(noted.backtrace);
}

void MarkReported(const void* object) {
  const std::lock_guard lock(TheThrows().mutex);
  const auto found = TheThrows().by_object.find(object);
  if (found != TheThrows().by_object.end()) found->second.was_reported = true;
}

bool WasReported(const void* object) {
  const std::lock_guard lock(TheThrows().mutex);
  const auto found = TheThrows().by_object.find(object);
  return found != TheThrows().by_object.end() && found->second.was_reported;
}

void RedirectThrows() {
  static agent::Redirection throws("__cxa_throw", reinterpret_cast<void*>(NoteAndThrow));
  throws.Apply();
}

// The compiler declares __cxa_throw itself, in a way that differs among compilers.
[[gnu::visibility("default")]] void StandInForThrow(void* object, void* type,
                                                    Destructor destructor) asm("__cxa_throw");

void StandInForThrow(void* object, void* type, Destructor destructor) {
  NoteAndThrow(object, type, destructor);
}

void WatchTerminate(void (*report)()) {
  if (g_report.exchange(report) == nullptr) g_current = g_first = SetInRuntime(OnTerminate);
  static agent::Redirection calls(TREEFALL_SET_TERMINATE, reinterpret_cast<void*>(Set));
  calls.Apply();
}

[[gnu::visibility("default")]] Handler StandInForSet(Handler handler) asm(TREEFALL_SET_TERMINATE);

Handler StandInForSet(Handler handler) { return Set(handler); }

}  // namespace treefall::cpp
