#include "daemon/service/limits/admission.h"

#include <chrono>

#include "absl/strings/str_cat.h"
#include "daemon/service/limits/busy.h"

namespace treefall {
namespace {

constexpr std::chrono::milliseconds kPatience(500);
// Read into objects, a report takes about ten times its size.
constexpr size_t kMostGrowth = 16;
// Each request also holds a thread, so one project cannot have more than a few hundred.
constexpr size_t kLeastInProject = size_t{512} << 10;
constexpr size_t kLeastLimit = size_t{16} << 20;

}  // namespace

absl::Status Admission::Refuse(const std::string& why) {
  ++metrics_.requests_busy;
  return Busy(why + "; send it again later", 1);
}

Admission::Pass::~Pass() {
  if (bytes_ == 0 && joined_ == 0) return;
  const std::lock_guard lock(admission_.mutex_);
  admission_.used_ -= counted_;
  if (admission_.exempt_ == this) admission_.exempt_ = nullptr;
  if (joined_ > 0) {
    size_t& share = admission_.by_project_[project_];
    share -= joined_;
    if (share == 0) admission_.by_project_.erase(project_);
  }
  admission_.room_.notify_all();
}

absl::Status Admission::Pass::Grow(size_t bytes) {
  Admission& all = admission_;
  const size_t most = std::max(kMostGrowth * all.largest_request_, kLeastLimit);
  if (bytes_ + bytes > most) {
    return absl::ResourceExhaustedError(
        absl::StrCat("the request is larger than max-request-bytes allows: its many small parts "
                     "would take over ",
                     most >> 20, " MiB of memory"));
  }
  std::unique_lock lock(all.mutex_);
  const auto fits = [&] { return all.used_ + bytes <= all.budget_; };
  if (all.exempt_ != this &&
      !all.room_.wait_for(lock, kPatience, [&] { return fits() || all.exempt_ == nullptr; })) {
    return all.Refuse("the daemon is busy");
  }
  bytes_ += bytes;
  if (all.exempt_ != this && fits()) {
    counted_ += bytes;
    all.used_ += bytes;
  } else if (all.exempt_ != this) {
    all.exempt_ = this;
    all.used_ -= std::exchange(counted_, 0);
    all.room_.notify_all();
  }
  return absl::OkStatus();
}

absl::Status Admission::Pass::Join(const std::string& project) {
  const std::lock_guard lock(admission_.mutex_);
  const size_t bytes = std::max(counted_, kLeastInProject);
  project_ = project.empty() ? "default" : project;
  size_t& share = admission_.by_project_[project_];
  if (share > 0 && share + bytes > admission_.budget_ / 4 * 3) {
    return admission_.Refuse("the daemon is busy with this project's other requests");
  }
  share += bytes;
  joined_ = bytes;
  return absl::OkStatus();
}

}  // namespace treefall
