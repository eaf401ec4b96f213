#include "ui-cli/doctor/ptrace_checks.h"

#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <cstring>
#include <fstream>

#include "absl/strings/str_cat.h"

namespace treefall::cli {
namespace {

// Returns 0 or an errno. The tracer is the target's sibling, as an inspector or `attach` is no
// ancestor of its target. With `is_invited` the target allows it, as a crashing process does.
int TryToTrace(bool is_invited) {
  const pid_t parent = getpid();
  const pid_t target = fork();
  if (target < 0) return errno;
  if (target == 0) {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (is_invited) prctl(PR_SET_PTRACER, parent);  // This covers the parent's descendants.
    raise(SIGSTOP);
    _exit(0);
  }
  int status = 0;
  waitpid(target, &status, WUNTRACED);
  const pid_t tracer = fork();
  if (tracer == 0) _exit(ptrace(PTRACE_SEIZE, target, nullptr, nullptr) == 0 ? 0 : errno);
  int error = errno;
  // A seccomp filter may kill the caller instead of returning an error.
  if (tracer > 0 && waitpid(tracer, &status, 0) == tracer) {
    error = WIFEXITED(status) ? WEXITSTATUS(status) : EPERM;
  }
  kill(target, SIGKILL);
  waitpid(target, nullptr, 0);
  return error;
}

}  // namespace

Finding CheckPtrace() {
  const int error = TryToTrace(/*is_invited=*/false);
  if (error == 0)
    return {"ptrace", Finding::Status::kOk, "crash reports and `attach` can read every thread"};
  int scope = 0;
  std::ifstream("/proc/sys/kernel/yama/ptrace_scope") >> scope;
  if (TryToTrace(/*is_invited=*/true) == 0) {
    return {"ptrace", Finding::Status::kWarning,
            absl::StrCat("crash reports can read every thread, but `attach` is refused, as "
                         "kernel.yama.ptrace_scope is ",
                         scope),
            "run `attach` as root, give a container CAP_SYS_PTRACE, or set `sysctl "
            "kernel.yama.ptrace_scope=0`"};
  }
  return {
      "ptrace", Finding::Status::kWarning,
      absl::StrCat(
          "ptrace is denied (", std::strerror(error),
          "), so crash reports have the native frames of one thread, and `attach` has none"),
      scope >= 3 ? "set kernel.yama.ptrace_scope to 1 in /etc/sysctl.d, and reboot"
      : scope == 2
          ? "set `sysctl kernel.yama.ptrace_scope=1`, or give the program CAP_SYS_PTRACE"
          : "allow ptrace in the seccomp or SELinux policy: `--cap-add SYS_PTRACE` in Docker, or "
            "`SystemCallFilter=ptrace` in systemd"};
}

}  // namespace treefall::cli
