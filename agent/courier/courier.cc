#include "agent/courier/courier.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <chrono>
#include <cstdio>
#include <thread>

namespace treefall::courier {
namespace {

constexpr int64_t kLockWaitMillis = 1500;
constexpr int64_t kFirstBackoffMillis = 50;
constexpr int64_t kMaxBackoffMillis = 5000;
constexpr int64_t kSleepMillis = 500;
constexpr int64_t kSegmentIdleMillis = 5000;
constexpr int64_t kCourierIdleMillis = 10'000;

bool IsRefused(spool::DaemonState state) {
  return state == spool::DaemonState::kRefusesToken || state == spool::DaemonState::kFailsTls;
}

}  // namespace

void Courier::Run() {
  const spool::ScopedFd lock = TakeLock();
  if (!lock) return;
  control_->courier = spool::CourierState::kBusy;
  control_->launched_at_ms = 0;

  int64_t backoff = kFirstBackoffMillis;
  int64_t worked_at = spool::CoarseMillis();
  int64_t siblings_due = 0;
  while (!control_.IsDeleted()) {
    const uint32_t wakeups = control_->wakeups;
    if (HasWork()) {
      if (Attempt()) {
        backoff = kFirstBackoffMillis;
      } else {
        // The jitter keeps a fleet of couriers from retrying at the same moment.
        control_.AwaitWakeup(wakeups, backoff - spool::Random64() % (backoff / 2));
        backoff = std::min(2 * backoff, kMaxBackoffMillis);
      }
      worked_at = spool::CoarseMillis();
      continue;
    }
    if (spool::CoarseMillis() >= siblings_due) {
      if (AdoptSiblings()) worked_at = spool::CoarseMillis();
      siblings_due = spool::CoarseMillis() + kSegmentIdleMillis / 2;
    }
    if (spool::CoarseMillis() - worked_at >= kCourierIdleMillis && PrepareToExit()) return;
    // Writers wake only a sleeping courier, so check for work again after setting kAsleep.
    control_->courier = spool::CourierState::kAsleep;
    if (!HasWork()) control_.AwaitWakeup(wakeups, kSleepMillis);
    control_->courier = spool::CourierState::kBusy;
  }
  backlog_.SealAll();
  control_->courier = spool::CourierState::kAbsent;
  control_.AnnounceProgress();
}

spool::ScopedFd Courier::TakeLock() const {
  // The previous courier may still be exiting.
  const int64_t deadline = spool::CoarseMillis() + kLockWaitMillis;
  spool::ScopedFd lock;
  while (!(lock = control_.LockAsCourier()) && spool::CoarseMillis() < deadline) {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  return lock;
}

bool Courier::HasWork() {
  backlog_.Scan();
  backlog_.Sweep(kSegmentIdleMillis);
  return backlog_.HasUndelivered() || sender_.HasLosses();
}

bool Courier::Attempt() {
  const CallResult result = sender_.SendSome(backlog_);
  if (result.ok()) {
    control_->daemon = spool::DaemonState::kPresumedUp;
  } else {
    control_.SetCause(result.message);
    control_->daemon = result.kind == CallResult::Kind::kTokenRefused
                           ? spool::DaemonState::kRefusesToken
                       : result.kind == CallResult::Kind::kTlsFailed ? spool::DaemonState::kFailsTls
                                                                     : spool::DaemonState::kDown;
    if (result.message != last_error_) spdlog::warn("reports wait: {}", result.message);
  }
  last_error_ = result.message;
  control_.AnnounceProgress();
  return result.ok();
}

bool Courier::AdoptSiblings() {
  bool waiting = false;
  for (const std::string& folder : spool::SiblingsOf(control_.folder(), destination_)) {
    if (!spool::HasUndelivered(folder)) continue;
    const std::optional<spool::Control> sibling = spool::Control::Open(folder);
    if (!sibling) continue;
    const spool::DaemonState state = (*sibling)->daemon;
    // A sibling that has the same servers as this courier is about to get through too.
    const bool is_stuck = IsRefused(state) || (state == spool::DaemonState::kDown &&
                                               !spool::HasSameServers(control_.folder(), folder));
    if (sibling->HasCourier() && !is_stuck) {
      waiting = true;
      continue;
    }
    // Take the reports only if this courier can deliver.
    if (!Attempt()) return !IsRefused(control_->daemon);
    for (const std::string& path : spool::SegmentsOf(folder)) {
      if (std::optional<spool::SegmentReader> segment = spool::SegmentReader::Open(path)) {
        segment->Seal();
        std::rename(path.c_str(), (control_.folder() + path.substr(folder.size())).c_str());
      }
    }
  }
  return waiting;
}

bool Courier::PrepareToExit() {
  control_->courier = spool::CourierState::kAbsent;
  return !HasWork();
}

}  // namespace treefall::courier
