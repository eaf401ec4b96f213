#include "agent/spool/control.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <climits>
#include <ctime>

namespace treefall::spool {
namespace {

std::string PathIn(const std::string& folder) { return (folder + "/").append(kControlName); }

ScopedFd OpenIn(const std::string& folder, int flags = 0) {
  return ScopedFd(open(PathIn(folder).c_str(), O_RDWR | O_CLOEXEC | O_NOFOLLOW | flags, 0600));
}

void Wake(std::atomic<uint32_t>& word) {
  ++word;
  syscall(SYS_futex, &word, FUTEX_WAKE, INT_MAX, nullptr, nullptr, 0);
}

void Wait(std::atomic<uint32_t>& word, uint32_t value, int64_t millis) {
  const timespec timeout{.tv_sec = millis / 1000, .tv_nsec = millis % 1000 * 1'000'000};
  syscall(SYS_futex, &word, FUTEX_WAIT, value, &timeout, nullptr, 0);
}

}  // namespace

std::optional<Control> Control::Open(const std::string& folder) {
  const ScopedFd file = OpenIn(folder, O_CREAT);
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) return std::nullopt;
  std::optional<Mapping> mapping = Mapping::Allocate(file, kControlBytes);
  if (!mapping) return std::nullopt;
  Control control(folder, *std::move(mapping), status.st_ino);
  uint64_t unset = 0;
  control->counter.compare_exchange_strong(unset, Random64());
  return control;
}

bool Control::IsDeleted() const {
  struct stat status{};
  if (stat(PathIn(folder_).c_str(), &status) != 0) return errno == ENOENT || errno == ENOTDIR;
  return status.st_ino != inode_;
}

bool Control::HasCourier() const {
  // F_OFD_GETLK takes no lock, so a child that another thread forks just now cannot inherit one.
  struct flock lock{.l_type = F_WRLCK};
  const ScopedFd file = OpenIn(folder_);
  return file && fcntl(file.get(), F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

ScopedFd Control::LockAsCourier() const {
  struct flock lock{.l_type = F_WRLCK};
  ScopedFd file = OpenIn(folder_);
  return file && fcntl(file.get(), F_OFD_SETLK, &lock) == 0 ? std::move(file) : ScopedFd();
}

void Control::SetCause(std::string_view cause) const {
  size_t at = 0;
  for (const char c : cause.substr(0, std::size((*this)->cause) - 1)) {
    (*this)->cause[at++] = c >= ' ' && c <= '~' ? c : '?';
  }
  (*this)->cause[at] = '\0';
}

std::string Control::Cause() const {
  std::string cause;
  for (const char c : (*this)->cause) {
    if (c < ' ') break;
    cause += c;
  }
  return cause;
}

void Control::GiveUp(std::string_view cause) const {
  SetCause(cause);
  (*this)->daemon = DaemonState::kStaysDown;
  AnnounceProgress();
}

Usage Control::CurrentUsage() const {
  constexpr uint64_t kManyFiles = 64;
  constexpr int64_t kMaxAgeMillis = 600'000;
  const Control& control = *this;
  const int64_t measured = control->measured_at_ms, now = CoarseMillis();
  if (control->files >= kManyFiles && measured != 0 && measured <= now &&
      now - measured < kMaxAgeMillis) {
    return {control->bytes, control->files};
  }
  control->measured_at_ms = now;  // Set first, so that a deletion during the listing clears it.
  const Usage usage = UsageOf(folder_);
  control->bytes = usage.bytes;
  control->files = usage.files;
  return usage;
}

void Control::NoteNewFile(uint64_t bytes) const {
  (*this)->bytes += bytes;
  ++(*this)->files;
}

void Control::WakeCourier() const { Wake((*this)->wakeups); }

void Control::EndBackoff() const {
  ++(*this)->wakeups;  // A backoff that is about to start sees this.
  CourierState state = CourierState::kBackingOff;
  if ((*this)->courier.compare_exchange_strong(state, CourierState::kBusy)) WakeCourier();
}

void Control::AwaitWakeup(uint32_t seen, int64_t millis) const {
  Wait((*this)->wakeups, seen, millis);
}

void Control::AnnounceProgress() const { Wake((*this)->progress); }

void Control::AwaitProgress(uint32_t seen, int64_t millis) const {
  Wait((*this)->progress, seen, millis);
}

}  // namespace treefall::spool
