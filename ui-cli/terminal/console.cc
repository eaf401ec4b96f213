#include "ui-cli/terminal/console.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <cstring>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall::cli {
namespace {

constexpr size_t kBufferBytes = 64 << 10;

int OutputWidth(bool is_terminal) {
  if (int columns = 0; absl::SimpleAtoi(Variable("COLUMNS"), &columns) && columns > 0) {
    return columns;
  }
  return is_terminal ? TerminalWidth(STDOUT_FILENO) : 0;
}

// Returns 0, or the errno that stopped it.
int WriteAll(int descriptor, std::string_view bytes) {
  while (!bytes.empty()) {
    if (const ssize_t written = write(descriptor, bytes.data(), bytes.size()); written >= 0) {
      bytes.remove_prefix(written);
    } else if (errno == EAGAIN) {  // Another program left the descriptor non-blocking.
      pollfd writable{.fd = descriptor, .events = POLLOUT};
      poll(&writable, 1, -1);
    } else if (errno != EINTR) {
      return errno;
    }
  }
  return 0;
}

}  // namespace

std::string Variable(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

int TerminalWidth(int descriptor, int min_width) {
  constexpr int kDefaultWidth = 80;
  winsize size{};
  const bool sized = ioctl(descriptor, TIOCGWINSZ, &size) == 0 && size.ws_col >= min_width;
  return sized ? size.ws_col : kDefaultWidth;
}

Console::Console(std::string_view color)
    : is_terminal_(isatty(STDOUT_FILENO) != 0),
      color_(color == "always" || (color == "auto" && is_terminal_ &&
                                   Variable("NO_COLOR").empty() && Variable("TERM") != "dumb")),
      width_(OutputWidth(is_terminal_)) {}

absl::Status Console::Write(std::string_view bytes) {
  if (!failure_.ok()) return failure_;
  buffer_ += bytes;
  return is_terminal_ || buffer_.size() >= kBufferBytes ? Flush() : absl::OkStatus();
}

absl::Status Console::Flush() {
  if (buffer_.empty()) return failure_;
  // SIGPIPE is not ignored at start-up, because the program that `treefall run` starts would
  // inherit that.
  std::signal(SIGPIPE, SIG_IGN);
  if (const int error = WriteAll(STDOUT_FILENO, buffer_); error != 0) {
    hit_broken_pipe_ = error == EPIPE;
    failure_ = absl::DataLossError(absl::StrCat("cannot write the output: ", std::strerror(error)));
  }
  buffer_.clear();
  return failure_;
}

bool Console::PipeIsClosed() const {
  pollfd output{.fd = STDOUT_FILENO};
  return poll(&output, 1, 0) > 0 && (output.revents & (POLLERR | POLLHUP)) != 0;
}

absl::Status Console::WriteTo(const std::string& path) {
  TREEFALL_TRY(Flush());
  const int file = open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
  if (file < 0 || dup2(file, STDOUT_FILENO) < 0) {
    return absl::DataLossError(absl::StrCat("cannot write ", path, ": ", std::strerror(errno)));
  }
  if (file != STDOUT_FILENO) close(file);
  is_terminal_ = false;
  return absl::OkStatus();
}

void Console::PrintMessage(std::string_view message, const std::vector<TextLine>& details) {
  Flush().IgnoreError();  // The next Write() or Flush() returns it again.
  if (hit_broken_pipe_) return;
  std::string text = absl::StrCat("treefall: ", EscapeControls(message), "\n");
  for (const TextLine& line : details) line.Print(color_ && isatty(STDERR_FILENO) != 0, text);
  WriteAll(STDERR_FILENO, text);
}

}  // namespace treefall::cli
