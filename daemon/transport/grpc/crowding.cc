#include "daemon/transport/grpc/crowding.h"

#include <algorithm>
#include <condition_variable>

#include "daemon/service/limits/busy.h"

namespace treefall {
namespace {

constexpr std::chrono::seconds kStalled(2);

}  // namespace

absl::Status Seats::Run(const std::string& caller, absl::FunctionRef<absl::Status()> call) {
  std::unique_lock lock(mutex_);
  if (taken_ == in_all_ || (!caller.empty() && by_caller_[caller] == for_each_)) {
    return Busy("the daemon is busy with other calls of this kind; try again later", 1);
  }
  ++taken_;
  ++by_caller_[caller];
  lock.unlock();
  absl::Status status = call();
  lock.lock();
  --taken_;
  if (--by_caller_[caller] == 0) by_caller_.erase(caller);
  return status;
}

WaitingRoom::Stay::Stay(WaitingRoom& room, std::string caller, std::function<void()> cancel)
    : room_(room), caller_(std::move(caller)), cancel_(std::move(cancel)) {
  const std::lock_guard lock(room_.mutex_);
  is_refused_ = room_.stays_.size() == room_.size_ && !room_.MakeRoomFor(*this);
  if (!is_refused_) room_.stays_.push_back(this);
}

WaitingRoom::Stay::~Stay() {
  const std::lock_guard lock(room_.mutex_);
  room_.stays_.remove(this);
}

WaitingRoom::WaitingRoom(size_t size, Clock::duration patience)
    : size_(size), timer_([this, patience](const std::stop_token& stop) {
        std::unique_lock lock(mutex_);
        std::condition_variable_any never;
        while (!stop.stop_requested()) {
          const auto due = (stays_.empty() ? Clock::now() : stays_.front()->start_) + patience;
          never.wait_until(lock, stop, due, [] { return false; });
          while (!stays_.empty() && Clock::now() >= stays_.front()->start_ + patience) {
            Cancel(stays_.front());
          }
        }
      }) {}

bool WaitingRoom::MakeRoomFor(const Stay& stay) {
  std::map<std::string_view, int> counts;
  for (const Stay* each : stays_) ++counts[each->caller_];
  Stay* const oldest =
      std::ranges::max(stays_, {}, [&](const Stay* each) { return counts[each->caller_]; });
  if (oldest->caller_ == stay.caller_ && stay.start_ - oldest->start_ < kStalled) return false;
  Cancel(oldest);
  return true;
}

void WaitingRoom::Cancel(Stay* stay) {
  stay->cancel_();
  stays_.remove(stay);
}

}  // namespace treefall
