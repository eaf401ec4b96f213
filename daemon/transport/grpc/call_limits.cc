#include "daemon/transport/grpc/call_limits.h"

#include <algorithm>
#include <condition_variable>
#include "common/exceptions.h"

namespace treefall {
namespace {

constexpr std::chrono::seconds kStalledAfter(2);

}  // namespace

absl::Status ConcurrencyLimit::Run(const std::string& caller,
                                   absl::FunctionRef<absl::Status()> call) {
  std::unique_lock lock(mutex_);
  if (calls_ == max_calls_ || (!caller.empty() && by_caller_[caller] == max_per_caller_)) {
    return OverloadedError("the daemon is busy with other calls of this kind; try again later");
  }
  ++calls_;
  ++by_caller_[caller];
  lock.unlock();
  absl::Status status = CatchExceptions(call);
  lock.lock();
  --calls_;
  if (--by_caller_[caller] == 0) by_caller_.erase(caller);
  return status;
}

PendingReads::Entry::Entry(PendingReads& reads, std::string caller, std::function<void()> cancel)
    : reads_(reads), caller_(std::move(caller)), cancel_(std::move(cancel)) {
  const std::lock_guard lock(reads_.mutex_);
  is_refused_ = reads_.entries_.size() == reads_.capacity_ && !reads_.EvictFor(*this);
  if (!is_refused_) reads_.entries_.push_back(this);
}

PendingReads::Entry::~Entry() {
  const std::lock_guard lock(reads_.mutex_);
  reads_.entries_.remove(this);
}

PendingReads::PendingReads(size_t capacity, Clock::duration timeout)
    : capacity_(capacity), timer_([this, timeout](const std::stop_token& stop) {
        std::unique_lock lock(mutex_);
        std::condition_variable_any never;
        while (!stop.stop_requested()) {
          const auto due = (entries_.empty() ? Clock::now() : entries_.front()->start_) + timeout;
          never.wait_until(lock, stop, due, [] { return false; });
          while (!entries_.empty() && Clock::now() >= entries_.front()->start_ + timeout) {
            Cancel(entries_.front());
          }
        }
      }) {}

bool PendingReads::EvictFor(const Entry& entry) {
  std::map<std::string_view, int> counts;
  for (const Entry* each : entries_) ++counts[each->caller_];
  Entry* const oldest =
      std::ranges::max(entries_, {}, [&](const Entry* each) { return counts[each->caller_]; });
  if (oldest->caller_ == entry.caller_ && entry.start_ - oldest->start_ < kStalledAfter)
    return false;
  Cancel(oldest);
  return true;
}

void PendingReads::Cancel(Entry* entry) {
  entry->cancel_();
  entries_.remove(entry);
}

}  // namespace treefall
