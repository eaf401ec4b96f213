#include "daemon/service/limits/admission.h"

#include <chrono>

#include "absl/strings/str_cat.h"
#include "daemon/service/limits/errors.h"

namespace treefall {
namespace {

constexpr std::chrono::milliseconds kMaxWait(500);
// A parsed report takes about ten times its encoded size.
constexpr size_t kMaxParsedGrowth = 16;
// Each request also holds a thread. This minimum limits a project to a few hundred requests.
constexpr size_t kMinProjectChargeBytes = size_t{512} << 10;
constexpr size_t kMinRequestLimitBytes = size_t{16} << 20;

}  // namespace

absl::Status Admission::Refuse(const std::string& why) {
  ++metrics_.requests_busy;
  return OverloadedError(why + "; send it again later");
}

Admission::Reservation::~Reservation() {
  if (bytes_ == 0 && project_bytes_ == 0) return;
  const std::lock_guard lock(admission_.mutex_);
  admission_.used_ -= counted_;
  if (admission_.exempt_ == this) admission_.exempt_ = nullptr;
  if (project_bytes_ > 0) {
    size_t& share = admission_.by_project_[project_];
    share -= project_bytes_;
    if (share == 0) admission_.by_project_.erase(project_);
  }
  admission_.freed_.notify_all();
}

absl::Status Admission::Reservation::Grow(size_t bytes) {
  Admission& shared = admission_;
  const size_t limit =
      std::max(kMaxParsedGrowth * shared.max_request_bytes_, kMinRequestLimitBytes);
  if (bytes_ + bytes > limit) {
    return TooLargeError(
        absl::StrCat("the request is larger than max-request-bytes allows: its many small parts "
                     "would take over ",
                     limit >> 20, " MiB of memory"));
  }
  std::unique_lock lock(shared.mutex_);
  const auto fits = [&] { return shared.used_ + bytes <= shared.budget_; };
  if (shared.exempt_ != this && !shared.freed_.wait_for(lock, kMaxWait, [&] {
        return fits() || shared.exempt_ == nullptr;
      })) {
    return shared.Refuse("the daemon is busy");
  }
  bytes_ += bytes;
  if (shared.exempt_ != this && fits()) {
    counted_ += bytes;
    shared.used_ += bytes;
  } else if (shared.exempt_ != this) {
    shared.exempt_ = this;
    shared.used_ -= std::exchange(counted_, 0);
    shared.freed_.notify_all();
  }
  return absl::OkStatus();
}

absl::Status Admission::Reservation::ChargeToProject(const std::string& project) {
  const std::lock_guard lock(admission_.mutex_);
  const size_t bytes = std::max(counted_, kMinProjectChargeBytes);
  project_ = project.empty() ? "default" : project;
  size_t& share = admission_.by_project_[project_];
  if (share > 0 && share + bytes > admission_.budget_ / 4 * 3) {
    return admission_.Refuse("the daemon is busy with this project's other requests");
  }
  share += bytes;
  project_bytes_ = bytes;
  return absl::OkStatus();
}

}  // namespace treefall
