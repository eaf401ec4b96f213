#include "daemon/service/alerts/alerter.h"

#include <google/protobuf/util/message_differencer.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <condition_variable>
#include <list>
#include <random>
#include <set>

#include "absl/strings/str_format.h"
#include "common/clock.h"
#include "common/exceptions.h"
#include "common/status_macros.h"
#include "daemon/service/alerts/delivery.h"
#include "daemon/service/alerts/triggers.h"
#include "daemon/service/periodic_job.h"
#include "storage/model/cancellation.h"

namespace treefall::alerts {
namespace {

using Clock = std::chrono::steady_clock;
using std::chrono::milliseconds;
using std::chrono::seconds;

constexpr milliseconds kPollInterval(250);
constexpr seconds kMinRetryDelay(1), kMaxRetryDelay(60);
// A delivery that takes this long no longer holds up the rule's next message.
constexpr seconds kSlowDelivery(3);
constexpr size_t kMaxDeliveries = 5;
// How long a rule that stops waits for the answer to a message that it has sent.
constexpr seconds kStopGrace(3);
// How long a stored failure outlasts a leader that was killed. It is renewed at half time.
constexpr std::chrono::nanoseconds kFailureLifetime = seconds(60);
// The interval between checks that read reports is this multiple of their duration, so that they
// take about 2% of a core.
constexpr int kIntervalPerCheckTime = 50;
constexpr int kMaxChecksPerWindow = 10;

std::string NewMessageId() {
  std::random_device random;
  return absl::StrFormat("%08x%08x%08x%08x", random(), random(), random(), random());
}

std::string KeyOfRule(const Rule& rule) {
  return (rule.webhook.empty() ? "mail " : "webhook ") + rule.name;
}

AlertStatus StatusOfRule(const std::string& key, const RuleState& state) {
  const size_t space = key.find(' ');
  // The held notices count as the one summary that they become at worst.
  const uint64_t held = CountNotices(state.held()) > 0 ? 1 : 0;
  return {.name = key.substr(space + 1),
          .channel = key.substr(0, space),
          .waiting = state.outbox_size() + held,
          .cause = state.failure().cause(),
          .since_unix_nanos = state.failure().since_unix_nanos(),
          .dropped = state.failure().dropped()};
}

// Publishes the stored status of this daemon's rules, and of the failing rules of other daemons.
absl::Status PublishStored(RecordStore& store, const std::set<std::string>& own,
                           AlertStatuses& statuses) {
  TREEFALL_ASSIGN(const auto records, store.ListRecords(Records<RuleState>::Kind(), ""));
  AlertStatuses::ByKey found;
  for (const auto& [id, value] : records) {
    RuleState state;
    if (state.ParseFromString(value) &&
        (own.contains(id.key) || state.failure().expires_unix_nanos() > NowUnixNanos())) {
      found[id.key] = StatusOfRule(id.key, state);
    }
  }
  statuses.SetStored(std::move(found));
  return absl::OkStatus();
}

}  // namespace

class Alerter::Worker {
 public:
  Worker(Rule rule, Store store, Metrics& metrics)
      : rule_(std::move(rule)),
        key_(KeyOfRule(rule_)),
        store_(store),
        records_(store),
        coordinator_(store),
        metrics_(metrics) {}

  // Earlier versions kept the state as JSON in a setting. The JSON takes precedence until the
  // leader's first Save, because an older daemon may still write it while a cluster is upgraded.
  absl::Status Load() {
    TREEFALL_ASSIGN(const std::string json, GetSetting(records_, key_));
    TREEFALL_ASSIGN(saved_, Records<RuleState>(records_).Get(key_));
    has_json_ = !json.empty();
    state_ = has_json_ ? StateFromJson(json) : saved_;
    UpdateDestination(rule_, state_);
    if (!state_.cursor().empty()) return absl::OkStatus();
    TREEFALL_ASSIGN(const IssueEventPage now, store_.IssueEventsAfter(""));
    state_.set_cursor(now.cursor);
    return Save();
  }

  void Start(const std::string& base_url) {
    base_url_ = base_url;
    Publish();
    thread_ = std::jthread([this](const std::stop_token& stop) { Run(stop); });
  }

  void RequestStop() { thread_.request_stop(); }

  // Deliveries that may have sent their message go on, and the others are cancelled.
  void Stop() {
    thread_ = {};
    for (Delivery& delivery : deliveries_) delivery.CancelIfUnsent();
  }

  // The worker must be stopped. The new settings may work, so failed messages are retried at once.
  void SetRule(Rule rule) {
    rule_ = std::move(rule);
    UpdateDestination(rule_, state_);
    failed_in_round_.clear();
    next_round_ = next_spike_check_ = {};
    retry_delay_ = kMinRetryDelay;
  }

  // The worker must be stopped. Saves its state, with the answers that come before `deadline`.
  void Finish(Clock::time_point deadline) {
    for (Delivery& delivery : deliveries_) {
      if (!delivery.IsCancelled() && !delivery.WaitUntil(deadline)) delivery.Cancel();
    }
    if (!is_leading_ || !coordinator_.IsLeader(key_)) return;
    Warn(CatchExceptions([&] {
      RecordEndedDeliveries();
      if (state_.has_failure()) state_.mutable_failure()->clear_expires_unix_nanos();
      return Save();
    }));
  }

 private:
  void Run(const std::stop_token& stop) {
    const CancellationScope scope([&] { return stop.stop_requested(); });
    std::mutex mutex;
    std::unique_lock lock(mutex);
    while (!stop.stop_requested()) {
      const absl::Status status = CatchExceptions([&] { return RunOnce(); });
      if (!stop.stop_requested()) Warn(status);
      if (!deliveries_.empty() && is_leading_) {
        deliveries_.back().WaitUntil(Clock::now() + kPollInterval);
      } else {
        std::condition_variable_any().wait_for(lock, stop, kPollInterval, [] { return false; });
      }
    }
  }

  void Warn(const absl::Status& status) {
    if (!status.ok() && status.code() != last_status_.code()) {
      spdlog::warn("alert {}: {}", rule_.name, std::string(status.message()));
    }
    last_status_ = status;
  }

  void Publish() { metrics_.alerts.SetRunning(key_, StatusOfRule(key_, state_)); }

  // Among the daemons that share a store and have this rule, only the leader runs it.
  absl::Status RunOnce() {
    if (!coordinator_.IsLeader(key_)) {
      is_leading_ = false;
      metrics_.alerts.RemoveRunning(key_);
      return absl::OkStatus();
    }
    // Another daemon may have changed the state.
    if (!is_leading_) TREEFALL_TRY(Load());
    is_leading_ = true;
    RecordEndedDeliveries();
    absl::Status status = CheckTriggers();
    RenewFailure();
    Publish();
    if (!coordinator_.IsLeader(key_)) return status;
    // A single daemon sends even if it cannot save, since alerts matter when the disk is full. In a
    // cluster it must not, because the next leader would resend the messages under new ids.
    const absl::Status saved = Save();
    status.Update(saved);
    if (saved.ok() || !coordinator_.IsShared()) StartDelivery();
    return status;
  }

  void RenewFailure() {
    if (!state_.has_failure() || !coordinator_.IsShared()) return;
    const int64_t now = NowUnixNanos();
    if (state_.failure().expires_unix_nanos() - now < kFailureLifetime.count() / 2) {
      state_.mutable_failure()->set_expires_unix_nanos(now + kFailureLifetime.count());
    }
  }

  absl::Status Save() {
    if (!google::protobuf::util::MessageDifferencer::Equals(state_, saved_)) {
      TREEFALL_TRY(Records<RuleState>(records_).Put(key_, state_));
      saved_ = state_;
    }
    // The setting is emptied and not deleted, so that a repeated migration does not bring it back.
    if (has_json_) TREEFALL_TRY(PutSetting(records_, key_, ""));
    has_json_ = false;
    return absl::OkStatus();
  }

  absl::Status CheckTriggers() {
    absl::Status status = FindIssueEvents(rule_, store_, NowUnixNanos(), state_);
    if (const Clock::time_point start = Clock::now();
        rule_.on_spike && start >= next_spike_check_) {
      status.Update(FindSpikes(rule_, store_, NowUnixNanos(), state_));
      // With a longer interval, a spike could enter and leave the window between two checks.
      const Clock::duration window = rule_.spike_window;
      next_spike_check_ = start + std::clamp((Clock::now() - start) * kIntervalPerCheckTime,
                                             window / kMaxChecksPerWindow, window / 2);
    }
    if (const Clock::time_point start = Clock::now(); start >= next_recheck_) {
      status.Update(RecheckWaiting(rule_, store_, NowUnixNanos(), state_));
      next_recheck_ = start + std::max<Clock::duration>(
                                  seconds(1), (Clock::now() - start) * kIntervalPerCheckTime);
    }
    FlushNotices(rule_, NowUnixNanos(), state_);
    for (Message& message : *state_.mutable_outbox()) {
      if (!message.id().empty()) continue;
      message.set_id(NewMessageId());
      next_round_ = {};  // A new message does not wait for the retry of an older one.
    }
    return status;
  }

  // Messages are sent in rounds. A round tries each message once, oldest first, so one that fails
  // does not hold up the others. It ends early if the receiver is down.
  void StartDelivery() {
    if (Clock::now() < next_round_ || IsPaused(state_, NowUnixNanos())) return;
    if (deliveries_.size() == kMaxDeliveries) return;
    if (!deliveries_.empty() && Clock::now() - deliveries_.back().start() < kSlowDelivery) return;
    for (const Message& message : state_.outbox()) {
      if (failed_in_round_.contains(message.id()) ||
          std::ranges::count(deliveries_, message.id(), &Delivery::message_id) > 0) {
        continue;
      }
      deliveries_.emplace_back(rule_, message, base_url_);
      return;
    }
    if (!failed_in_round_.empty()) {
      EndRound();
    } else if (deliveries_.empty()) {
      retry_delay_ = kMinRetryDelay;
    }
  }

  void EndRound() {
    failed_in_round_.clear();
    next_round_ =
        Clock::now() + std::exchange(retry_delay_, std::min(2 * retry_delay_, kMaxRetryDelay));
  }

  void RecordEndedDeliveries() {
    for (auto each = deliveries_.begin(); each != deliveries_.end();) {
      if (!each->WaitUntil({})) {
        ++each;
        continue;
      }
      if (!each->IsCancelled()) Record(each->message_id(), each->outcome());
      each = deliveries_.erase(each);
    }
  }

  void Record(const std::string& id, const Outcome& outcome) {
    const Recorded recorded = RecordOutcome(rule_, id, outcome, NowUnixNanos(), state_);
    Publish();
    if (!recorded.drop_cause.empty()) {
      spdlog::error("alert {}: {}; it is dropped", rule_.name, recorded.drop_cause);
      ++metrics_.alerts_abandoned;
    }
    if (recorded.is_first_acceptance) ++metrics_.alerts_sent;
    if (!recorded.is_kept) return;
    if (retry_delay_ == kMinRetryDelay) {
      spdlog::warn("alert {}: {}; it will be tried again", rule_.name, outcome.retry_cause);
    }
    ++metrics_.alerts_retried;
    failed_in_round_.insert(id);
    if (outcome.is_receiver_down) EndRound();
  }

  Rule rule_;
  const std::string key_;
  QueryStore& store_;
  RecordStore& records_;
  Coordinator& coordinator_;
  Metrics& metrics_;
  std::string base_url_;
  RuleState state_, saved_;
  bool has_json_ = false;
  bool is_leading_ = false;
  absl::Status last_status_;
  Clock::time_point next_spike_check_, next_recheck_, next_round_;
  seconds retry_delay_ = kMinRetryDelay;
  std::set<std::string> failed_in_round_;  // The ids of messages.
  std::list<Delivery> deliveries_;         // Oldest first.
  std::jthread thread_;
};

Alerter::Alerter(Store store, Metrics& metrics) : store_(store), metrics_(metrics) {}

Alerter::~Alerter() {
  Stop();
  const Clock::time_point deadline = Clock::now() + kStopGrace;
  for (const auto& [key, worker] : workers_) worker->Finish(deadline);
}

absl::StatusOr<std::unique_ptr<Alerter>> Alerter::Create(const std::vector<Rule>& rules,
                                                         Store store, Metrics& metrics) {
  std::unique_ptr<Alerter> alerter(new Alerter(store, metrics));
  for (const Rule& rule : rules) TREEFALL_TRY(alerter->AddWorker(rule));
  return alerter;
}

void Alerter::Start(const std::string& base_url) {
  base_url_ = base_url;
  std::set<std::string> keys;
  for (const auto& [key, worker] : workers_) {
    worker->Start(base_url);
    keys.insert(key);
  }
  if (!static_cast<Coordinator&>(store_).IsShared()) return;
  status_job_ = RunPeriodically("read the state of alerts", kJobInterval, [this, keys] {
    return PublishStored(store_, keys, metrics_.alerts);
  });
}

void Alerter::SetRules(const std::vector<Rule>& rules) {
  Stop();
  Workers removed = std::exchange(workers_, {});
  for (const Rule& rule : rules) {
    if (auto kept = removed.extract(KeyOfRule(rule))) {
      kept.mapped()->SetRule(rule);
      workers_.insert(std::move(kept));
    } else {
      // The worker tries again, and logs the error.
      CatchExceptions([&] { return AddWorker(rule); }).IgnoreError();
    }
  }
  Start(base_url_);
  const Clock::time_point deadline = Clock::now() + kStopGrace;
  for (const auto& [key, worker] : removed) {
    worker->Finish(deadline);
    metrics_.alerts.RemoveRunning(key);
    static_cast<Coordinator&>(store_).Resign(key);
  }
}

absl::Status Alerter::AddWorker(const Rule& rule) {
  [[maybe_unused]] static const CURLcode once = curl_global_init(CURL_GLOBAL_DEFAULT);
  return (workers_[KeyOfRule(rule)] = std::make_unique<Worker>(rule, store_, metrics_))->Load();
}

void Alerter::Stop() {
  for (const auto& [key, worker] : workers_) worker->RequestStop();
  status_job_ = {};
  for (const auto& [key, worker] : workers_) worker->Stop();
}

}  // namespace treefall::alerts
