// Uses syscall(), because libc's wrappers are cancellation points, and sanitizers intercept them.
#include "agent/crash/run_notice.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <charconv>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <initializer_list>
#include <span>
#include <string_view>

namespace treefall::agent {
namespace {

// Long enough for `treefall run` to read a large process.
constexpr timeval kNoticeTimeout{.tv_sec = 10};
// The mark is this soft RLIMIT_LOCKS. Linux does not enforce that limit, and a zombie still has it.
constexpr rlim_t kReportedMark = 0x7466'6465'6164;

bool g_has_read_variable = false;
char g_variable[2 * kRunWordBytes];

template <typename... Arguments>
long CallUninterrupted(long number, Arguments... arguments) {
  while (true) {
    const long result = syscall(number, arguments...);
    if (result >= 0 || errno != EINTR) return result;
  }
}

bool Exchange(int socket, const RunNotice& notice) {
  for (const int option : {SO_SNDTIMEO, SO_RCVTIMEO}) {
    syscall(SYS_setsockopt, socket, SOL_SOCKET, option, &kNoticeTimeout, sizeof kNoticeTimeout);
  }
  sockaddr_un address{};
  const socklen_t size = RunSocketAddress(g_variable, address);
  syscall(SYS_bind, socket, &address, sizeof address.sun_family);  // The kernel chooses a name.
  bool answer = true;
  if (syscall(SYS_connect, socket, &address, size) == 0 &&
      CallUninterrupted(SYS_sendto, socket, &notice, sizeof notice, MSG_NOSIGNAL, nullptr, 0) > 0 &&
      notice.kind != RunNotice::kDied) {
    // A timer's signal would restart the timeout for ever, so the number of attempts is limited.
    constexpr int kMaxAttempts = 1000;
    for (int attempt = 0; attempt < kMaxAttempts; ++attempt) {
      if (syscall(SYS_read, socket, &answer, sizeof answer) >= 0 || errno != EINTR) break;
    }
  }
  return answer;
}

// Returns as much of /proc/PID/`name` as fits in `buffer`.
std::string_view ReadProcFile(pid_t pid, std::string_view name, std::span<char> buffer) {
  char path[32] = "/proc/";
  std::ranges::copy(name, std::to_chars(path + 6, path + 20, pid).ptr);
  const long file = syscall(SYS_openat, AT_FDCWD, path, O_RDONLY | O_CLOEXEC);
  if (file < 0) return {};
  const long size = syscall(SYS_read, file, buffer.data(), buffer.size());
  syscall(SYS_close, file);
  return {buffer.data(), static_cast<size_t>(std::max(size, 0L))};
}

}  // namespace

bool IsUnderRun() {
  if (!g_has_read_variable) {
    const char* value = std::getenv(kRunMarkVariable);
    if (value != nullptr && std::strlen(value) == sizeof g_variable)
      std::memcpy(g_variable, value, sizeof g_variable);
    g_has_read_variable = true;
  }
  return g_variable[0] != '\0';
}

bool SendRunNotice(RunNotice notice) {
  if (!IsUnderRun()) return true;
  const int errno_before = errno;
  notice.sender = getpid();
  std::memcpy(notice.password, g_variable + kRunWordBytes, kRunWordBytes);
  const auto socket = static_cast<int>(syscall(SYS_socket, AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  const bool answer = socket < 0 || Exchange(socket, notice);
  if (socket >= 0) syscall(SYS_close, socket);
  errno = errno_before;
  return answer;
}

void ExemptFromRunReports() { SendRunNotice({RunNotice::kExempt, getpid(), SIGABRT, getppid()}); }

void MarkDeathAsReported() {
  rlimit limit{};
  if (!IsUnderRun() || syscall(SYS_prlimit64, 0, RLIMIT_LOCKS, nullptr, &limit) != 0) return;
  limit.rlim_cur = kReportedMark;
  syscall(SYS_prlimit64, 0, RLIMIT_LOCKS, &limit, nullptr);
}

RunNotice NoticeOfDeath(pid_t child, int signal) {
  const int errno_before = errno;
  RunNotice notice{RunNotice::kDied, child, signal, getpid(), getpgid(child)};
  const std::string_view name = ReadProcFile(child, "/comm", notice.program);
  if (!name.empty()) notice.program[name.size() - 1] = '\0';  // The name ends in a newline.
  rlimit limit{};
  syscall(SYS_prlimit64, child, RLIMIT_LOCKS, nullptr, &limit);
  notice.is_reported = limit.rlim_cur == kReportedMark;
  // A debugger ends the processes that it traces with SIGKILL.
  char buffer[256];
  const std::string_view status = ReadProcFile(child, "/status", buffer);
  notice.expects_kill = !status.empty() && status.find("TracerPid:\t0") == status.npos;
  errno = errno_before;
  return notice;
}

socklen_t RunSocketAddress(const char* value, sockaddr_un& address) {
  constexpr char kPrefix[] = "\0treefall-run-";
  address.sun_family = AF_UNIX;
  std::memcpy(address.sun_path, kPrefix, sizeof kPrefix - 1);
  std::memcpy(address.sun_path + sizeof kPrefix - 1, value, kRunWordBytes);
  return offsetof(sockaddr_un, sun_path) + sizeof kPrefix - 1 + kRunWordBytes;
}

}  // namespace treefall::agent
