#include "ui-cli/run/notice_socket.h"

#include <poll.h>

#include <cstdlib>
#include <cstring>

namespace treefall::cli {

NoticeSocket::NoticeSocket()
    : variable_(spool::Hex64(spool::Random64()) + spool::Hex64(spool::Random64())),
      socket_(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0)) {
  sockaddr_un address{};
  const socklen_t size = agent::RunSocketAddress(variable_.c_str(), address);
  const int on = 1;
  if (setsockopt(socket_.get(), SOL_SOCKET, SO_PASSCRED, &on, sizeof on) != 0 ||
      bind(socket_.get(), reinterpret_cast<sockaddr*>(&address), size) != 0) {
    socket_ = spool::ScopedFd();
  }
}

void NoticeSocket::ExportToEnvironment() const {
  if (is_open()) setenv(agent::kRunMarkVariable, variable_.c_str(), 1);
}

bool NoticeSocket::Receive(int millis, Handler handle) const {
  pollfd waiting{.fd = socket_.get(), .events = POLLIN | POLLRDHUP};
  if (poll(&waiting, 1, millis) <= 0) return is_open();
  agent::RunNotice notice{};
  iovec data{&notice, sizeof notice};
  sockaddr_un from{};
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(ucred))] = {};
  msghdr message{&from, sizeof from, &data, 1, control, sizeof control};
  const ssize_t size = recvmsg(socket_.get(), &message, MSG_DONTWAIT);
  if (size < 0) return (waiting.revents & POLLRDHUP) == 0;
  if (size != sizeof notice ||
      !variable_.ends_with(std::string_view(notice.password, sizeof notice.password))) {
    return true;
  }
  ucred sender{};
  std::memcpy(&sender, CMSG_DATA(reinterpret_cast<cmsghdr*>(control)), sizeof sender);
  notice.program[sizeof notice.program - 1] = '\0';
  const bool answer = handle(notice, sender.pid);
  sendto(socket_.get(), &answer, sizeof answer, MSG_DONTWAIT | MSG_NOSIGNAL,
         reinterpret_cast<sockaddr*>(&from), message.msg_namelen);
  return true;
}

void NoticeSocket::Shutdown() const { shutdown(socket_.get(), SHUT_RD); }

}  // namespace treefall::cli
