#include "daemon/server/signals.h"

#include <unistd.h>

#include <chrono>
#include <csignal>
#include <initializer_list>

namespace treefall {
namespace {

// A wrapper such as `timeout` sends one signal twice: to its child, and to the process group.
constexpr std::chrono::milliseconds kDuplicateSignalWindow(100);

sigset_t SetOf(std::initializer_list<int> signals) {
  sigset_t set;
  sigemptyset(&set);
  for (const int signal : signals) sigaddset(&set, signal);
  return set;
}

void ChangeMask(int how, const sigset_t& set) { pthread_sigmask(how, &set, nullptr); }

}  // namespace

void BlockReloadSignal() { ChangeMask(SIG_BLOCK, SetOf({SIGHUP})); }

void BlockStopSignals() { ChangeMask(SIG_BLOCK, SetOf({SIGTERM, SIGINT})); }

int AwaitSignal() {
  const sigset_t signals = SetOf({SIGTERM, SIGINT, SIGHUP});
  int signal = 0;
  sigwait(&signals, &signal);
  return signal;
}

// The default action would not do, because the first process of a container ignores it.
void ExitOnNextStopSignal() {
  static const auto earliest = std::chrono::steady_clock::now() + kDuplicateSignalWindow;
  for (const int signal : {SIGTERM, SIGINT}) {
    std::signal(signal, [](int) {
      if (std::chrono::steady_clock::now() >= earliest) _exit(0);
    });
  }
  ChangeMask(SIG_UNBLOCK, SetOf({SIGTERM, SIGINT}));
}

}  // namespace treefall
