#include "daemon/service/alerts/alerter.h"

#include <google/protobuf/util/message_differencer.h>
#include <spdlog/spdlog.h>

#include <condition_variable>
#include <random>
#include <thread>

#include "absl/strings/str_format.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/service/alerts/delivery.h"
#include "daemon/service/alerts/rule_state.h"
#include "daemon/service/alerts/triggers.h"
#include "storage/model/abandonment.h"

namespace treefall::alerts {
namespace {

using Clock = std::chrono::steady_clock;
using std::chrono::milliseconds;
using std::chrono::seconds;

constexpr milliseconds kPollInterval(250);
constexpr seconds kMinRetryDelay(1), kMaxRetryDelay(60);
constexpr std::chrono::nanoseconds kGiveUpAfter = std::chrono::hours(24);
// A check that reads reports runs at most once in this many times its own duration, which limits it
// to about 2% of a core.
constexpr int kIntervalPerCheckTime = 50;
constexpr int kMaxChecksPerWindow = 10;

std::string NewMessageId() {
  std::random_device random;
  return absl::StrFormat("%08x%08x%08x%08x", random(), random(), random(), random());
}

}  // namespace

class Alerter::Worker {
 public:
  Worker(Rule rule, StoreParts<QueryStore, RecordStore, Coordinator> store, Metrics& metrics)
      : rule_(std::move(rule)),
        store_(store),
        records_(store),
        coordinator_(store),
        metrics_(metrics) {}

  // Earlier versions kept the state as JSON in a setting. The JSON takes precedence until the
  // leader's first Save, because an older daemon may still write it while a cluster is upgraded.
  absl::Status Load() {
    TREEFALL_ASSIGN(const std::string json, GetSetting(records_, Key()));
    TREEFALL_ASSIGN(saved_, Records<RuleState>(records_).Get(Key()));
    has_json_ = !json.empty();
    state_ = has_json_ ? StateFromJson(json) : saved_;
    if (!state_.cursor().empty()) return absl::OkStatus();
    TREEFALL_ASSIGN(const NewsPage now, store_.NewsAfter(""));
    state_.set_cursor(now.cursor);
    return Save();
  }

  void Start(const std::string& base_url) {
    thread_ = std::jthread([this, base_url](const std::stop_token& stop) {
      const AbandonmentScope scope([&] { return stop.stop_requested(); });
      std::mutex mutex;
      std::unique_lock lock(mutex);
      while (!stop.stop_requested()) {
        const absl::Status status = RunOnce(base_url, stop);
        if (!status.ok() && status.code() != last_status_.code() && !stop.stop_requested()) {
          spdlog::warn("alert {}: {}", rule_.name, std::string(status.message()));
        }
        last_status_ = status;
        std::condition_variable_any().wait_for(lock, stop, kPollInterval, [] { return false; });
      }
    });
  }

 private:
  std::string Key() const { return (rule_.webhook.empty() ? "mail " : "webhook ") + rule_.name; }

  // Among the daemons that share a store and have this rule, only the leader runs it.
  absl::Status RunOnce(const std::string& base_url, const std::stop_token& stop) {
    if (!coordinator_.Leads(Key())) {
      needs_reload_ = true;
      return absl::OkStatus();
    }
    if (needs_reload_) TREEFALL_TRY(Load());
    needs_reload_ = false;
    absl::Status status = CheckTriggers();
    if (!coordinator_.Leads(Key())) return status;
    // A single daemon sends even if it cannot save, since alerts matter when the disk is full. In a
    // cluster it must not, because the next leader would resend the messages under new ids.
    const absl::Status saved = Save();
    status.Update(saved);
    if (!saved.ok() && coordinator_.IsShared()) return status;
    status.Update(Send(base_url, stop));
    return status;
  }

  absl::Status Save() {
    if (!google::protobuf::util::MessageDifferencer::Equals(state_, saved_)) {
      TREEFALL_TRY(Records<RuleState>(records_).Put(Key(), state_));
      saved_ = state_;
    }
    // The setting is emptied and not deleted, so that a repeated migration does not bring it back.
    if (has_json_) TREEFALL_TRY(PutSetting(records_, Key(), ""));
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
      if (message.id().empty()) message.set_id(NewMessageId());
    }
    return status;
  }

  absl::Status Send(const std::string& base_url, const std::stop_token& stop) {
    while (!state_.outbox().empty() && Clock::now() >= next_send_ && coordinator_.Leads(Key())) {
      const Message& message = state_.outbox(0);
      const absl::Status status = Deliver(rule_, message, base_url, stop);
      const bool is_stale = NowUnixNanos() - message.made_unix_nanos() > kGiveUpAfter.count();
      if (absl::IsUnavailable(status) && (!is_stale || stop.stop_requested())) {
        ++metrics_.alerts_retried;
        if (retry_delay_ == kMinRetryDelay && !stop.stop_requested()) {
          spdlog::warn("alert {}: {}; it will be tried again", rule_.name,
                       std::string(status.message()));
        }
        next_send_ =
            Clock::now() + std::exchange(retry_delay_, std::min(2 * retry_delay_, kMaxRetryDelay));
        break;
      }
      ++(status.ok() ? metrics_.alerts_sent : metrics_.alerts_abandoned);
      if (!status.ok()) {
        spdlog::error("alert {}: {}; it is dropped", rule_.name, std::string(status.message()));
      }
      retry_delay_ = kMinRetryDelay;
      state_.mutable_outbox()->DeleteSubrange(0, 1);
      TREEFALL_TRY(Save());
    }
    return absl::OkStatus();
  }

  const Rule rule_;
  QueryStore& store_;
  RecordStore& records_;
  Coordinator& coordinator_;
  Metrics& metrics_;
  RuleState state_, saved_;
  bool has_json_ = false;
  bool needs_reload_ = false;  // Another daemon may have changed the state.
  absl::Status last_status_;
  Clock::time_point next_spike_check_, next_recheck_, next_send_;
  seconds retry_delay_ = kMinRetryDelay;
  std::jthread thread_;
};

Alerter::Alerter() = default;
Alerter::~Alerter() = default;

absl::StatusOr<std::unique_ptr<Alerter>> Alerter::Create(
    const std::vector<Rule>& rules, StoreParts<QueryStore, RecordStore, Coordinator> store,
    Metrics& metrics) {
  std::unique_ptr<Alerter> alerter(new Alerter);
  if (!rules.empty()) InitDelivery();
  for (const Rule& rule : rules) {
    TREEFALL_TRY(
        alerter->workers_.emplace_back(std::make_unique<Worker>(rule, store, metrics))->Load());
  }
  return alerter;
}

void Alerter::Start(const std::string& base_url) {
  for (const std::unique_ptr<Worker>& worker : workers_) worker->Start(base_url);
}

}  // namespace treefall::alerts
