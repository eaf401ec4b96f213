// The handler of fatal signals. The kernel has this handler, while the program sets and sees its
// own dispositions, which the handler carries out. Async-signal-safe, except for InstallHandlers.
#pragma once

#include <csignal>

// glibc's own name for sigaction, which neither the agent nor a sanitizer intercepts.
// NOLINTNEXTLINE(bugprone-reserved-identifier)
extern "C" int __sigaction(int number, const struct sigaction* action, struct sigaction* old);

namespace treefall::agent {

// Takes over the dispositions that the fatal signals have now.
void InstallHandlers();

// Returns the program's disposition if `action`, as read from the kernel, is the agent's handler.
struct sigaction AsSeenByProgram(int number, const struct sigaction& action);

// Surrounds a call of libc that may set the disposition of signal `number`. Afterwards, the new
// disposition becomes the program's, and the kernel has the agent's handler again.
class ScopedDispositionChange {
 public:
  explicit ScopedDispositionChange(int number);
  ScopedDispositionChange(const ScopedDispositionChange&) = delete;
  ScopedDispositionChange& operator=(const ScopedDispositionChange&) = delete;
  ~ScopedDispositionChange();

 private:
  int number_ = 0;  // 0 if there is nothing to do.
  bool holds_lock_ = false;
  bool was_bypassed_ = false;
};

// Call this before the process exits. If a handler is ending the process, its signal is reported.
void BeforeExit();

// Returns the address that a handler would have returned to, if `address` is the agent's
// substitute.
void* UnhookedReturnAddress(void* address);

}  // namespace treefall::agent
