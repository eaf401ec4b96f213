// The socket on which `treefall run` receives notices from its program's processes.
#pragma once

#include <string>

#include "absl/functional/function_ref.h"
#include "agent/crash/run_notice.h"
#include "agent/spool/system.h"

namespace treefall::cli {

class NoticeSocket {
 public:
  NoticeSocket();

  bool is_open() const { return static_cast<bool>(socket_); }

  // Names the socket in the environment. Call it in the child that is about to exec the program.
  void ExportToEnvironment() const;

  // Gets a notice and the sender's pid, which differs from `notice.sender` if the sender is in
  // another pid namespace. Returns the answer.
  using Handler = absl::FunctionRef<bool(const agent::RunNotice& notice, pid_t sender)>;

  // Waits up to `millis` for a notice, and handles it. Returns false once the socket has been shut
  // down and is empty.
  bool Receive(int millis, Handler handle) const;

  // Refuses further notices. Another thread may be in Receive.
  void Shutdown() const;

 private:
  const std::string variable_;
  spool::ScopedFd socket_;
};

}  // namespace treefall::cli
