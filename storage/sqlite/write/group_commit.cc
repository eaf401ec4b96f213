#include "storage/sqlite/write/group_commit.h"

#include <algorithm>
#include <chrono>
#include <utility>

#include "common/status_macros.h"

namespace treefall::sqlite {

absl::Status GroupCommit::Write(size_t bytes, Change change) {
  const auto run = [&](Connection& connection, Rollup&) { return change(connection); };
  return Enqueue(bytes, {run, false});
}

absl::Status GroupCommit::Add(size_t bytes, Addition addition) {
  return Enqueue(bytes, {addition, true});
}

uint64_t GroupCommit::AwaitCommit(uint64_t seen, std::chrono::milliseconds patience) {
  std::unique_lock lock(mutex_);
  committed_.wait_for(lock, patience, [&] { return commits_ != seen; });
  return commits_;
}

absl::Status GroupCommit::Enqueue(size_t bytes, Waiter waiter) {
  std::unique_lock lock(mutex_);
  // Tickets keep a stream of small changes from starving a large one.
  const uint64_t ticket = next_ticket_++;
  room_.wait(lock, [&] {
    return ticket == admitted_ && (queue_.empty() || queued_bytes_ + bytes <= options_.queue_bytes);
  });
  if (++admitted_ != next_ticket_) room_.notify_all();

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
    Rollup rollup;
    for (const Waiter* member : group) {
      if (member->has_reports) TREEFALL_TRY(member->change(*connection_, rollup));
    }
    TREEFALL_TRY(rollup.Write(*connection_));
    for (const Waiter* member : group) {
      if (!member->has_reports) TREEFALL_TRY(member->change(*connection_, rollup));
    }
    return absl::OkStatus();
  });
  const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
  if (options_.on_commit) options_.on_commit(taken.count());
  lock.lock();

  writing_ = false;
  ++commits_;
  if (!std::ranges::all_of(group, &Waiter::has_reports)) ++changes_;
  committed_.notify_all();
  for (Waiter* member : group) {
    member->result = status;
    member->wake.notify_one();
  }
  if (!queue_.empty()) queue_.front()->wake.notify_one();
}

}  // namespace treefall::sqlite
