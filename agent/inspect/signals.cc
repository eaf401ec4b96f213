#include "agent/inspect/signals.h"

#include <algorithm>
#include <cstring>

#include "absl/strings/ascii.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"

namespace treefall::inspect {
namespace {

// How deep in a handler the signal may be raised again.
constexpr size_t kMostHandlerFrames = 12;
// How far from the stack pointer a fault may lie, and be the stack's end.
constexpr uint64_t kStackReach = uint64_t{64} << 10;

struct Meaning {
  int number;
  int code;  // 0 for any other.
  const char* words;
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
    if (each.number == number && (each.code == code || each.code == 0)) return each.words;
  }
  return absl::AsciiStrToLower(strsignal(number));
}

// The index of the frame that a handler returns to, if it got this signal and raised it again.
size_t HandlersEnd(int number, const std::vector<MachineFrame>& frames) {
  for (size_t at = 1; at + 1 < frames.size() && at <= kMostHandlerFrames; ++at) {
    if (frames[at].is_return || frames[at + 1].is_return) continue;
    // The handler of any signal may abort. That of an abort has interrupted the same raise().
    return number != SIGABRT || frames[at + 1].pc == frames[0].pc ? at : 0;
  }
  return 0;
}

// glibc keeps the text of a failed assertion, or of what malloc found wrong, after its size.
std::string AbortMessage(Target& target, Modules& modules) {
  const uint64_t kept = target.memory.Word(modules.FindInLibc("__abort_msg"));
  return std::string(absl::StripAsciiWhitespace(target.memory.Text(kept + sizeof(unsigned), 4096)));
}

}  // namespace

std::string SignalName(int number) {
  const char* name = sigabbrev_np(number);
  return name != nullptr ? absl::StrCat("SIG", name) : absl::StrCat("SIG", number);
}

ExplainedSignal ExplainSignal(const siginfo_t& info, Target& target, Modules& modules,
                              std::vector<MachineFrame>& frames) {
  const int number = info.si_signo;
  ExplainedSignal explained{{}, MeaningOf(number, info.si_code)};
  v1::Signal& signal = explained.signal;
  signal.set_name(SignalName(number));
  signal.set_number(number);
  signal.set_code(info.si_code);

  const bool was_sent = info.si_code <= 0;
  const bool by_itself = was_sent && (info.si_pid == target.pid || info.si_code == SI_TKILL);
  if (const size_t end = by_itself ? HandlersEnd(number, frames) : 0; end > 0) {
    const auto context =
        target.memory.Read<mcontext_t>(agent::ContextOfSignalFrame(frames[end].sp));
    const auto address = context ? agent::FaultAddressOf(*context) : std::nullopt;
    if (address && (number == SIGSEGV || number == SIGBUS)) signal.set_fault_address(*address);
    frames.erase(frames.begin(), frames.begin() + static_cast<ptrdiff_t>(end) + 1);
  } else if (!was_sent && info.si_code != SI_KERNEL) {
    signal.set_fault_address(reinterpret_cast<uint64_t>(info.si_addr));
  } else if (was_sent && !by_itself) {
    explained.message = absl::StrCat("sent by process ", info.si_pid);
  } else if (was_sent && number != SIGABRT) {
    explained.message = "raised by the program";
  }

  if (agent::kTrapIsPassed && number == SIGTRAP && !was_sent && !frames.empty()) {
    frames.front().is_return = true;
  }
  if (signal.has_fault_address()) {
    const uint64_t address = signal.fault_address();
    const uint64_t sp = frames.empty() ? 0 : frames.front().sp;
    if (number == SIGSEGV && sp != 0 &&
        std::max(address, sp) - std::min(address, sp) < kStackReach) {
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
