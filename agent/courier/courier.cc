#include "agent/courier/courier.h"

#include <spdlog/spdlog.h>

#include <algorithm>
#include <chrono>
#include <thread>

#include "agent/spool/outage.h"

namespace treefall::courier {
namespace {

constexpr int64_t kLockWaitMillis = 1500;
constexpr int64_t kFirstBackoffMillis = 50;
constexpr int64_t kMaxBackoffMillis = 5000;
// However often writers end the backoff, failed attempts start at least this far apart.
constexpr int64_t kMinRetryMillis = 25;
// An outage that is shorter may be a daemon's restart.
constexpr int64_t kRestartMillis = 3500;
constexpr int64_t kSleepMillis = 500;
constexpr int64_t kSegmentIdleMillis = 5000;
constexpr int64_t kCourierIdleMillis = 10'000;

bool IsRefused(spool::DaemonState state) {
  return state == spool::DaemonState::kRefusesToken || state == spool::DaemonState::kFailsTls;
}

// The caller must hold the spool's lock.
uint64_t TakeUnsentLosses(const spool::Control& control) {
  const uint64_t sent = control->lost_delivered;
  return std::max(control->lost.exchange(sent), sent) - sent;
}

}  // namespace

void Courier::Run() {
  const spool::ScopedFd lock = TakeLock();
  if (!lock) return;
  control_->courier = spool::CourierState::kBusy;
  control_->launched_at_ms = 0;

  int64_t backoff = kFirstBackoffMillis;
  int64_t worked_at = spool::CoarseMillis();
  int64_t chores_due = 0;
  while (!control_.IsDeleted()) {
    const uint32_t wakeups = control_->wakeups;
    if (spool::CoarseMillis() >= chores_due) {
      control_->lost += backlog_.RemoveLeftovers();
      if (AdoptSiblings()) worked_at = spool::CoarseMillis();
      chores_due = spool::CoarseMillis() + kSegmentIdleMillis / 2;
    }
    if (Backlog* backlog = FindWork()) {
      if (Attempt(*backlog)) {
        backoff = kFirstBackoffMillis;
      } else {
        // The jitter keeps a fleet of couriers from retrying at the same moment.
        BackOff(wakeups, backoff - spool::Random64() % (backoff / 2));
        backoff = std::min(2 * backoff, kMaxBackoffMillis);
      }
      worked_at = spool::CoarseMillis();
      continue;
    }
    if (spool::CoarseMillis() - worked_at >= kCourierIdleMillis && PrepareToExit()) return;
    // Writers wake only a sleeping courier, so check for work again after setting kAsleep.
    control_->courier = spool::CourierState::kAsleep;
    if (FindWork() == nullptr) control_.AwaitWakeup(wakeups, kSleepMillis);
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

Backlog* Courier::FindWork() {
  backlog_.Scan();
  backlog_.Sweep(kSegmentIdleMillis);
  if (backlog_.HasUndelivered() || sender_.HasLosses()) return &backlog_;
  // With these settings refused too, another courier has a better chance.
  if (IsRefused(control_->daemon)) adopted_.clear();
  for (; !adopted_.empty(); adopted_.erase(adopted_.begin())) {
    auto& [folder, backlog] = *adopted_.begin();
    backlog.Scan();
    backlog.Sweep(0);
    if (backlog.HasUndelivered()) return &backlog;
    const std::optional<spool::Control> sibling = spool::Control::Open(folder);
    if (const spool::ScopedFd lock = sibling ? sibling->LockAsCourier() : spool::ScopedFd()) {
      control_->lost += backlog.RemoveLeftovers();
      control_->lost += TakeUnsentLosses(*sibling);
    }
  }
  return nullptr;
}

bool Courier::Attempt(Backlog& backlog) {
  attempted_at_ = spool::CoarseMillis();
  // A batch freezes its counts, and each failure then needs room for another report.
  if (!Probe()) return false;
  const CallResult result = sender_.SendSome(backlog);
  if (result.kind == CallResult::Kind::kBusy) backlog.HoldSelection();
  Publish(result, result.ok() || backlog.done() + backlog.held() > 0);
  return result.ok() || backlog.done() > backlog.held();
}

bool Courier::Probe() {
  if (is_answering_) return true;
  v1::IngestRequest empty;
  empty.set_project(destination_.project);
  v1::IngestResponse response;
  const CallResult result = uplink_.Ingest(empty, &response);
  is_answering_ = result.ok() || result.kind == CallResult::Kind::kBusy;
  if (!is_answering_) Publish(result, false);
  // An outage in which only empty requests pass goes on, so only the first answer is published.
  spool::DaemonState presumed = spool::DaemonState::kPresumedUp;
  control_->daemon.compare_exchange_strong(presumed, spool::DaemonState::kUp);
  return is_answering_;
}

void Courier::Publish(const CallResult& result, bool is_answer) {
  using State = spool::DaemonState;
  is_answering_ = is_answer || result.kind == CallResult::Kind::kBusy;
  failing_since_ = is_answering_ ? 0 : failing_since_ != 0 ? failing_since_ : attempted_at_;
  if (!result.ok()) {
    control_.SetCause(result.message);
    if (result.message != last_error_) spdlog::warn("reports wait: {}", result.message);
  }
  control_->daemon = result.ok()                                      ? State::kUp
                     : is_answering_                                  ? State::kBusy
                     : result.kind == CallResult::Kind::kTokenRefused ? State::kRefusesToken
                     : result.kind == CallResult::Kind::kTlsFailed    ? State::kFailsTls
                     : spool::CoarseMillis() - failing_since_ >= kRestartMillis ? State::kStaysDown
                                                                                : State::kDown;
  last_error_ = result.message;
  control_.AnnounceProgress();
}

void Courier::BackOff(uint32_t wakeups, int64_t millis) {
  const int64_t now = spool::CoarseMillis();
  if (control_->daemon == spool::DaemonState::kDown)
    millis = std::clamp<int64_t>(failing_since_ + kRestartMillis - now, 0, millis);
  control_->courier = spool::CourierState::kBackingOff;
  control_.AwaitWakeup(wakeups, millis);
  control_->courier = spool::CourierState::kBusy;
  std::this_thread::sleep_for(
      std::chrono::milliseconds(attempted_at_ + kMinRetryMillis - spool::CoarseMillis()));
}

bool Courier::AdoptSiblings() {
  bool waiting = false;
  for (const std::string& folder : spool::SiblingsOf(control_.folder(), destination_)) {
    if (adopted_.contains(folder) || !spool::HasUndelivered(folder)) continue;
    const std::optional<spool::Control> sibling = spool::Control::Open(folder);
    if (!sibling) continue;
    if (sibling->HasCourier() && !spool::IsOutage((*sibling)->daemon)) {
      waiting = true;
    } else {
      adopted_.try_emplace(folder, folder);
    }
  }
  return waiting;
}

bool Courier::PrepareToExit() {
  control_->lost += backlog_.RemoveLeftovers();
  control_->courier = spool::CourierState::kAbsent;
  if (FindWork() != nullptr) return false;
  for (std::atomic<uint64_t>& key : control_->warned) key = 0;  // The next outage is another one.
  return true;
}

}  // namespace treefall::courier
