#include "ui-cli/run/signal_witness.h"

#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <fstream>
#include <iterator>
#include <string>

namespace treefall::cli {
namespace {

// Otherwise `pkill treefall` would signal both, and that would pass for a signal to the group.
void TakeAnotherName() {
  constexpr std::string_view kName = "(witness)";
  prctl(PR_SET_NAME, kName.data());
  std::ifstream file("/proc/self/cmdline");
  const size_t size = std::string(std::istreambuf_iterator<char>(file), {}).size();
  std::fill_n(program_invocation_name, size, '\0');
  if (size > kName.size()) kName.copy(program_invocation_name, kName.size());
}

[[noreturn]] void Answer(int socket) {
  TakeAnotherName();
  dup2(socket, 0);
  closefrom(1);  // A pipe that the program closes must reach its end.
  for (int signal = 0; read(0, &signal, sizeof signal) == sizeof signal;) {
    sigset_t only;
    sigemptyset(&only);
    sigaddset(&only, signal);
    const timespec now{};
    const bool got = sigtimedwait(&only, nullptr, &now) == signal;
    send(0, &got, sizeof got, MSG_NOSIGNAL);
  }
  _exit(0);
}

}  // namespace

SignalWitness::SignalWitness() {
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) != 0) return;
  socket_ = spool::ScopedFd(ends[0]);
  const spool::ScopedFd other(ends[1]);
  if (fork() == 0) Answer(other.get());
}

bool SignalWitness::AlsoGot(int signal) const {
  bool got = false;
  return send(socket_.get(), &signal, sizeof signal, MSG_NOSIGNAL) > 0 &&
         read(socket_.get(), &got, sizeof got) > 0 && got;
}

}  // namespace treefall::cli
