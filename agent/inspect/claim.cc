#include "agent/inspect/claim.h"

#include <algorithm>

#include "agent/crash/run_notice.h"
#include "agent/inspect/proc.h"

namespace treefall::inspect {

bool ClaimDeath(const v1::Report& report, const siginfo_t& signal) {
  if (signal.si_signo == 0) return true;  // The process may run on, or else it exits normally.
  const auto pid = static_cast<pid_t>(report.pid());
  const v1::Exception& title = report.exceptions(0);
  const bool calls_abort =
      title.has_stack() &&
      std::ranges::any_of(
          report.stacks(static_cast<int>(title.stack())).frames(),
          [](const v1::Frame& frame) { return frame.function().ends_with("abort"); });
  return agent::SendRunNotice(
      {.kind = agent::RunNotice::kClaim,
       .pid = pid,
       .signal = signal.si_signo,
       .parent = ParentOf(pid),
       .is_raised = signal.si_code <= 0 && signal.si_pid == pid && !calls_abort});
}

}  // namespace treefall::inspect
