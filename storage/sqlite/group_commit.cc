#include "storage/sqlite/group_commit.h"

#include <chrono>
#include <utility>

#include "storage/status_macros.h"

namespace treefall::sqlite {

absl::Status GroupCommit::Write(size_t bytes, Change change) {
  std::unique_lock lock(mutex_);
  // Tickets keep a stream of small changes from starving a large one.
  const uint64_t ticket = next_ticket_++;
  room_.wait(lock, [&] {
    return ticket == admitted_ && (queue_.empty() || queued_bytes_ + bytes <= options_.queue_bytes);
  });
  if (++admitted_ != next_ticket_) room_.notify_all();

  Waiter waiter{change};
  queue_.push_back(&waiter);
  queued_bytes_ += bytes;
  waiter.wake.wait(lock, [&] { return waiter.result || (!writing_ && queue_.front() == &waiter); });
  if (!waiter.result) CommitQueue(lock);
  return *std::move(waiter.result);
}

StoreLoad GroupCommit::Load() {
  const std::lock_guard lock(mutex_);
  return {0, queue_.size() + (next_ticket_ - admitted_), queued_bytes_};
}

void GroupCommit::CommitQueue(std::unique_lock<std::mutex>& lock) {
  const std::vector<Waiter*> group = std::exchange(queue_, {});
  queued_bytes_ = 0;
  writing_ = true;
  room_.notify_all();

  lock.unlock();
  const auto start = std::chrono::steady_clock::now();
  const absl::Status status = connection_->Transact("BEGIN IMMEDIATE", [&] {
    for (const Waiter* member : group) TREEFALL_TRY(member->change(*connection_));
    return absl::OkStatus();
  });
  const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
  if (options_.on_commit) options_.on_commit(taken.count());
  lock.lock();

  writing_ = false;
  for (Waiter* member : group) {
    member->result = status;
    member->wake.notify_one();
  }
  if (!queue_.empty()) queue_.front()->wake.notify_one();
}

}  // namespace treefall::sqlite
