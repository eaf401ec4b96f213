#include "agent/inspect/signals.h"

#include <algorithm>
#include <cstring>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"

namespace treefall::inspect {
namespace {

// The most frames that may lie between a handler's entry and its call to raise().
constexpr size_t kMaxHandlerFrames = 12;
// A fault within this distance of the stack pointer counts as a stack overflow.
constexpr uint64_t kMaxOverflowDistanceBytes = uint64_t{64} << 10;

struct Meaning {
  int number;
  int code;  // 0 matches any code.
  const char* description;
};

constexpr Meaning kMeanings[] = {
    {SIGSEGV, SEGV_MAPERR, "access to unmapped memory"},
    {SIGSEGV, SEGV_ACCERR, "access to protected memory"},
    {SIGSEGV, 0, "invalid memory access"},
    {SIGBUS, BUS_ADRALN, "misaligned memory access"},
    {SIGBUS, BUS_ADRERR, "access past the end of a mapped file"},
    {SIGBUS, 0, "bus error"},
    {SIGILL, 0, "illegal instruction"},
    {SIGFPE, FPE_INTDIV, "integer division by zero, or overflow"},
    {SIGFPE, 0, "arithmetic error"},
    {SIGTRAP, 0, "breakpoint trap"},
    {SIGABRT, 0, "aborted"},
    {SIGSYS, 0, "forbidden system call"},
};

std::string MeaningOf(int number, int code) {
  for (const Meaning& each : kMeanings) {
    if (each.number == number && (each.code == code || each.code == 0)) return each.description;
  }
  return absl::AsciiStrToLower(strsignal(number));
}

// If a handler caught this signal and raised it again, returns the index of the signal trampoline's
// frame. Otherwise returns 0.
size_t TrampolineIndex(int number, const std::vector<NativeFrame>& frames) {
  for (size_t at = 1; at + 1 < frames.size() && at <= kMaxHandlerFrames; ++at) {
    if (frames[at].is_return || frames[at + 1].is_return) continue;
    // Any handler may call abort(). A SIGABRT was raised again only if it interrupted raise() too.
    return number != SIGABRT || frames[at + 1].pc == frames[0].pc ? at : 0;
  }
  return 0;
}

// __abort_msg points at a size, followed by the text of a failed assertion or a malloc error.
std::string AbortMessage(Target& target, Modules& modules) {
  const uint64_t message = target.memory.Word(modules.FindInLibc("__abort_msg"));
  return std::string(
      absl::StripAsciiWhitespace(target.memory.CString(message + sizeof(unsigned), 4096)));
}

}  // namespace

std::string SignalName(int number) {
  const char* name = sigabbrev_np(number);
  return name != nullptr ? absl::StrCat("SIG", name) : absl::StrCat("SIG", number);
}

ExplainedSignal ExplainSignal(const siginfo_t& info, Target& target, Modules& modules,
                              std::vector<NativeFrame>& frames) {
  const int number = info.si_signo;
  ExplainedSignal explained{{}, MeaningOf(number, info.si_code)};
  v1::Signal& signal = explained.signal;
  signal.set_name(SignalName(number));
  signal.set_number(number);
  signal.set_code(info.si_code);

  const bool was_sent = info.si_code <= 0;
  const bool by_itself = was_sent && (info.si_pid == target.pid || info.si_code == SI_TKILL);
  if (const size_t end = by_itself ? TrampolineIndex(number, frames) : 0; end > 0) {
    const auto context =
        target.memory.Read<mcontext_t>(agent::ContextOfSignalFrame(frames[end].sp));
    const auto address = context ? agent::FaultAddressOf(*context) : std::nullopt;
    if (address && (number == SIGSEGV || number == SIGBUS)) signal.set_fault_address(*address);
    frames.erase(frames.begin(), frames.begin() + static_cast<ptrdiff_t>(end) + 1);
  } else if (!was_sent && info.si_code != SI_KERNEL) {
    signal.set_fault_address(reinterpret_cast<uint64_t>(info.si_addr));
  } else if (was_sent && !by_itself) {
    explained.message = absl::StrCat("sent by process ", info.si_pid);
    explained.is_from_outside = true;
  } else if (was_sent && number != SIGABRT) {
    explained.message = "raised by the program";
  }

  // A debugger's breakpoint or step also gives SIGTRAP, but leaves the exact program counter.
  if (number == SIGTRAP && info.si_code == SI_KERNEL && !frames.empty() &&
      agent::IsAfterTrap(target.memory.Read<char>(frames.front().pc - 1).value_or(0))) {
    frames.front().is_return = true;
  }
  if (signal.has_fault_address()) {
    const uint64_t address = signal.fault_address();
    const uint64_t sp = frames.empty() ? 0 : frames.front().sp;
    if (number == SIGSEGV && sp != 0 &&
        std::max(address, sp) - std::min(address, sp) < kMaxOverflowDistanceBytes) {
      explained.message = "stack overflow";
    }
    absl::StrAppendFormat(&explained.message, " at 0x%x", address);
  }
  if (number == SIGABRT) {
    if (std::string text = AbortMessage(target, modules); !text.empty()) explained.message = text;
  }
  return explained;
}

}  // namespace treefall::inspect
