#include "agent/cpp/terminate.h"

#include <dlfcn.h>

#include <atomic>
#include <cstdlib>
#include <exception>
#include <utility>

#include "agent/crash/redirect.h"

#define TREEFALL_SET_TERMINATE "_ZSt13set_terminatePFvvE"

namespace treefall::cpp {
namespace {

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

void WatchTerminate(void (*report)()) {
  if (g_report.exchange(report) == nullptr) g_current = g_first = SetInRuntime(OnTerminate);
  static agent::Redirection calls(TREEFALL_SET_TERMINATE, reinterpret_cast<void*>(Set));
  calls.Apply();
}

[[gnu::visibility("default")]] Handler StandInForSet(Handler handler) asm(TREEFALL_SET_TERMINATE);

Handler StandInForSet(Handler handler) { return Set(handler); }

}  // namespace treefall::cpp
