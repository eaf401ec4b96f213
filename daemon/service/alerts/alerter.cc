#include "daemon/service/alerts/alerter.h"

#include <google/protobuf/util/message_differencer.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <condition_variable>
#include <map>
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

// What a destroyed Alerter leaves to the next one of this process: the key of each rule, with the
// delivery that still waits for its answer, if any. A reload therefore sends nothing twice.
std::map<std::string, std::unique_ptr<Delivery>>& StoppedRules() {
  static std::map<std::string, std::unique_ptr<Delivery>> rules;
  return rules;
}

}  // namespace

class Alerter::Worker {
 public:
  Worker(Rule rule, StoreParts<QueryStore, RecordStore, Coordinator> store, Metrics& metrics)
      : rule_(std::move(rule)),
        key_(KeyOfRule(rule_)),
        store_(store),
        records_(store),
        coordinator_(store),
        metrics_(metrics) {}

  ~Worker() {
    if (!thread_.joinable()) return;
    thread_ = {};
    StoppedRules()[key_] = std::move(delivery_);
  }

  const std::string& key() const { return key_; }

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
    if (auto stopped = StoppedRules().extract(key_)) delivery_ = std::move(stopped.mapped());
    base_url_ = base_url;
    Publish();
    thread_ = std::jthread([this](const std::stop_token& stop) {
      Run(stop);
      Warn(CatchExceptions([&] { return Finish(); }));
    });
  }

  void RequestStop() { thread_.request_stop(); }

 private:
  void Run(const std::stop_token& stop) {
    const CancellationScope scope([&] { return stop.stop_requested(); });
    std::mutex mutex;
    std::unique_lock lock(mutex);
    while (!stop.stop_requested()) {
      const absl::Status status = CatchExceptions([&] { return RunOnce(); });
      if (!stop.stop_requested()) Warn(status);
      if (delivery_ != nullptr && is_leading_) {
        delivery_->WaitFor(kPollInterval);
      } else {
        std::condition_variable_any().wait_for(lock, stop, kPollInterval, [] { return false; });
      }
    }
  }

  // Stores the outcome of the delivery under way, if that comes soon.
  absl::Status Finish() {
    if (delivery_ != nullptr && delivery_->CancelIfUnsent()) delivery_.reset();
    if (!is_leading_) return absl::OkStatus();
    if (delivery_ != nullptr && delivery_->WaitFor(kStopGrace)) FinishDelivery();
    if (state_.has_failure()) state_.mutable_failure()->clear_expires_unix_nanos();
    return coordinator_.IsLeader(key_) ? Save() : absl::OkStatus();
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
    if (delivery_ != nullptr && delivery_->WaitFor({})) FinishDelivery();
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
    if (delivery_ != nullptr || Clock::now() < next_round_ || IsPaused(state_, NowUnixNanos()))
      return;
    for (const Message& message : state_.outbox()) {
      if (failed_in_round_.contains(message.id())) continue;
      delivery_ = std::make_unique<Delivery>(rule_, message, base_url_);
      return;
    }
    if (failed_in_round_.empty()) {
      retry_delay_ = kMinRetryDelay;
    } else {
      EndRound();
    }
  }

  void EndRound() {
    failed_in_round_.clear();
    next_round_ =
        Clock::now() + std::exchange(retry_delay_, std::min(2 * retry_delay_, kMaxRetryDelay));
  }

  void FinishDelivery() {
    const std::unique_ptr<Delivery> delivery = std::move(delivery_);
    const Outcome outcome = delivery->TakeOutcome();
    const Recorded recorded =
        RecordOutcome(rule_, delivery->message_id(), outcome, NowUnixNanos(), state_);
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
    failed_in_round_.insert(delivery->message_id());
    if (outcome.is_receiver_down) EndRound();
  }

  const Rule rule_;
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
  std::unique_ptr<Delivery> delivery_;
  std::jthread thread_;
};

Alerter::Alerter(RecordStore& records, Coordinator& coordinator, Metrics& metrics)
    : records_(records), coordinator_(coordinator), metrics_(metrics) {}

Alerter::~Alerter() {
  for (const std::unique_ptr<Worker>& worker : workers_) worker->RequestStop();
}

absl::StatusOr<std::unique_ptr<Alerter>> Alerter::Create(
    const std::vector<Rule>& rules, StoreParts<QueryStore, RecordStore, Coordinator> store,
    Metrics& metrics) {
  std::unique_ptr<Alerter> alerter(new Alerter(store, store, metrics));
  if (!rules.empty()) curl_global_init(CURL_GLOBAL_DEFAULT);
  for (const Rule& rule : rules) {
    TREEFALL_TRY(
        alerter->workers_.emplace_back(std::make_unique<Worker>(rule, store, metrics))->Load());
  }
  return alerter;
}

void Alerter::Start(const std::string& base_url) {
  std::set<std::string> keys;
  for (const std::unique_ptr<Worker>& worker : workers_) {
    worker->Start(base_url);
    keys.insert(worker->key());
  }
  // The stopped rules that no worker took over have been removed from the settings.
  for (const auto& [key, delivery] : std::exchange(StoppedRules(), {})) {
    metrics_.alerts.RemoveRunning(key);
    coordinator_.Resign(key);
  }
  if (!coordinator_.IsShared()) return;
  status_job_ = RunPeriodically("read the state of alerts", kJobInterval, [this, keys] {
    return PublishStored(records_, keys, metrics_.alerts);
  });
}

}  // namespace treefall::alerts
