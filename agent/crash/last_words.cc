// A sanitizer calls this code while it holds its locks. So text is searched and copied with plain
// loops, and not with the functions of libc that the sanitizer intercepts.
#include "agent/crash/last_words.h"

#include <dlfcn.h>
#include <execinfo.h>
#include <pthread.h>

#include <atomic>
#include <cstdlib>
#include <iterator>

#include "agent/crash/architecture_code.h"
#include "agent/crash/arm.h"
#include "agent/crash/program_symbols.h"
#include "agent/crash/redirect.h"
#include "agent/crash/syscalls.h"

namespace treefall::agent {
namespace {

constexpr size_t kMaxBytesSearched = 512;
// A program may run on after a finding, and each report stops it for a moment.
constexpr int kMaxFindings = 20;
constexpr int kRustPanicStatus = 101;

constinit LastWords g_last_words;
std::atomic<int> g_findings;
std::atomic<pid_t> g_panicked;  // The process in which a thread has panicked.
void* g_own_print_hook;

bool Contains(std::string_view text, std::string_view word) {
  for (size_t at = 0; at < kMaxBytesSearched && at + word.size() <= text.size(); ++at) {
    size_t same = 0;
    while (same < word.size() && text[at + same] == word[same]) ++same;
    if (same == word.size()) return true;
  }
  return false;
}

PrintedMessage& StartMessage() {
  PrintedMessage& message = g_last_words.messages[std::atomic_ref(g_last_words.count)++ % 2];
  message.size = 0;
  message.stack[0] = nullptr;
  message.thread_pointer = pthread_self();
  return message;
}

void Append(std::string_view text, PrintedMessage& message) {
  volatile char* const out = message.text;
  uint64_t size = message.size;
  for (size_t at = 0; at < text.size() && size < sizeof message.text; ++at) out[size++] = text[at];
  message.size = size;
}

// A panic that unwinds out of `main` ends the process without a signal. It may have begun in
// another thread, from which `resume_unwind` passes it on without printing it again.
void ReportPanicAtExit(int status, void* /*unused*/) {
  if (status == kRustPanicStatus && g_panicked == ProcessId())
    ReportCallingThread(kPanicMechanism, nullptr, /*is_death=*/true);
}

void NoteAndCallOwnHook(const char* text) {
  reinterpret_cast<void (*)(const char*)>(g_own_print_hook)(text);
  NoteSanitizerOutput(text);
}

}  // namespace

void NoteStandardError(const void* bytes, size_t size) {
  const std::string_view text(static_cast<const char*>(bytes), size);
  const bool is_panic = Contains(text, kPanicMarker);
  const bool is_new = is_panic || Contains(text, kPythonMarker) || Contains(text, kCheckMarker);
  PrintedMessage& message =
      is_new ? StartMessage() : g_last_words.messages[(g_last_words.count - 1) % 2];
  if (message.thread_pointer == pthread_self()) Append(text, message);
  if (is_panic) {
    const int error = errno;
    message.stack[backtrace(message.stack, std::size(message.stack) - 1)] = nullptr;
    g_panicked = ProcessId();
    errno = error;
  }
}

void NoteSanitizerOutput(const char* text) {
  size_t size = 0;
  while (static_cast<const volatile char*>(text)[size] != '\0') ++size;
  const std::string_view line(text, size);
  const bool is_heading = Contains(line, "ERROR: ") || Contains(line, "WARNING: ");
  if (!(is_heading && Contains(line, kSanitizerMarker)) && !Contains(line, kUndefinedMarker))
    return;
  // The sanitizer is handling a fatal signal, and that signal is reported.
  if (Contains(line, " on unknown address") || Contains(line, "stack-overflow on"))
    return ReportCallingThread(kSanitizerMechanism, nullptr, /*is_death=*/true);
  Append(line, StartMessage());
  if (++g_findings <= kMaxFindings || Contains(line, "ERROR: "))
    ReportCallingThread(kSanitizerMechanism, nullptr, /*is_death=*/false);
}

// Every sanitizer passes its output to __sanitizer_on_print, which by default does nothing. Unlike
// their other callbacks, programs hardly ever use it, and it leaves the output as it is.
void WatchRuntimes() {
  on_exit(ReportPanicAtExit, nullptr);
  constexpr char kHook[] = "__sanitizer_on_print";
  void* hook = dlsym(RTLD_DEFAULT, kHook);
  // With -static-libasan and the like, the program has the hook but does not export it. The runtime
  // always has weak references to a symbolizer.
  if (ProgramImports("__sanitizer_symbolize_code")) {
    if (void* hidden = FindInProgramFile(kHook)) hook = hidden;
  }
  if (hook == nullptr) {
    dlerror();
    return;
  }
  Dl_info owner{}, self{};
  dladdr(hook, &owner);
  dladdr(&g_last_words, &self);
  if (owner.dli_fbase == self.dli_fbase) return;  // The preloaded library's own definition.
  // Clang links the runtime into the program, whose calls of the hook cannot be interposed.
  if (ReplaceEmptyFunction(hook, reinterpret_cast<void*>(NoteSanitizerOutput))) return;
  const Replacement own[] = {
      {kHook, reinterpret_cast<void*>(NoteAndCallOwnHook), &g_own_print_hook}};
  ReplaceEverywhere(own);
}

}  // namespace treefall::agent
