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

constexpr milliseconds kPause(250);
constexpr seconds kFirstRetry(1), kLongestRetry(60);
constexpr std::chrono::nanoseconds kGiveUpAfter = std::chrono::hours(24);
// Looking for spikes reads reports, and may take this small a share of one core.
constexpr int kRestForEachLook = 50;
constexpr int kLooksInAWindow = 10;

std::string NewId() {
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

  // Earlier versions kept the state as JSON in a setting. That holds until the leader's first Save,
  // because during an upgrade of a cluster an older daemon may still be writing it.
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

  void Start(const std::string& site) {
    thread_ = std::jthread([this, site](const std::stop_token& stop) {
      const AbandonmentScope scope([&] { return stop.stop_requested(); });
      std::mutex mutex;
      std::unique_lock lock(mutex);
      while (!stop.stop_requested()) {
        const absl::Status status = Work(site, stop);
        if (!status.ok() && status.code() != fault_.code() && !stop.stop_requested()) {
          spdlog::warn("alert {}: {}", rule_.name, std::string(status.message()));
        }
        fault_ = status;
        std::condition_variable_any().wait_for(lock, stop, kPause, [] { return false; });
      }
    });
  }

 private:
  std::string Key() const { return (rule_.webhook.empty() ? "mail " : "webhook ") + rule_.name; }

  // Of the daemons that share a store and have this rule, one does its work.
  absl::Status Work(const std::string& site, const std::stop_token& stop) {
    if (!coordinator_.Leads(Key())) {
      is_behind_ = true;
      return absl::OkStatus();
    }
    if (is_behind_) TREEFALL_TRY(Load());
    is_behind_ = false;
    absl::Status status = Look();
    if (!coordinator_.Leads(Key())) return status;
    // A full disk is a time for alerts too, but the next leader would send these under new ids.
    const absl::Status saved = Save();
    status.Update(saved);
    if (!saved.ok() && coordinator_.IsShared()) return status;
    status.Update(Send(site, stop));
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

  absl::Status Look() {
    absl::Status status = FindNews(rule_, store_, NowUnixNanos(), state_);
    if (const Clock::time_point start = Clock::now(); rule_.on_spike && start >= next_look_) {
      status.Update(FindSpikes(rule_, store_, NowUnixNanos(), state_));
      // After a longer rest, a spike could have come and left the window unseen.
      const Clock::duration window = rule_.spike_window;
      next_look_ = start + std::clamp((Clock::now() - start) * kRestForEachLook,
                                      window / kLooksInAWindow, window / 2);
    }
    if (const Clock::time_point start = Clock::now(); start >= next_recheck_) {
      status.Update(FindWaiting(rule_, store_, NowUnixNanos(), state_));
      next_recheck_ =
          start + std::max<Clock::duration>(seconds(1), (Clock::now() - start) * kRestForEachLook);
    }
    Release(rule_, NowUnixNanos(), state_);
    for (Message& message : *state_.mutable_outbox()) {
      if (message.id().empty()) message.set_id(NewId());
    }
    return status;
  }

  absl::Status Send(const std::string& site, const std::stop_token& stop) {
    while (!state_.outbox().empty() && Clock::now() >= next_try_ && coordinator_.Leads(Key())) {
      const Message& message = state_.outbox(0);
      const absl::Status status = Deliver(rule_, message, site, stop);
      const bool is_stale = NowUnixNanos() - message.made_unix_nanos() > kGiveUpAfter.count();
      if (absl::IsUnavailable(status) && (!is_stale || stop.stop_requested())) {
        ++metrics_.alerts_retried;
        if (retry_ == kFirstRetry && !stop.stop_requested()) {
          spdlog::warn("alert {}: {}; it will be tried again", rule_.name,
                       std::string(status.message()));
        }
        next_try_ = Clock::now() + std::exchange(retry_, std::min(2 * retry_, kLongestRetry));
        break;
      }
      ++(status.ok() ? metrics_.alerts_sent : metrics_.alerts_abandoned);
      if (!status.ok()) {
        spdlog::error("alert {}: {}; it is dropped", rule_.name, std::string(status.message()));
      }
      retry_ = kFirstRetry;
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
  bool is_behind_ = false;  // Another daemon may have changed the state.
  absl::Status fault_;
  Clock::time_point next_look_, next_recheck_, next_try_;
  seconds retry_ = kFirstRetry;
  std::jthread thread_;
};

Alerter::Alerter() = default;
Alerter::~Alerter() = default;

absl::StatusOr<std::unique_ptr<Alerter>> Alerter::Create(
    const std::vector<Rule>& rules, StoreParts<QueryStore, RecordStore, Coordinator> store,
    Metrics& metrics) {
  std::unique_ptr<Alerter> alerter(new Alerter);
  if (!rules.empty()) PrepareDelivery();
  for (const Rule& rule : rules) {
    TREEFALL_TRY(
        alerter->workers_.emplace_back(std::make_unique<Worker>(rule, store, metrics))->Load());
  }
  return alerter;
}

void Alerter::Start(const std::string& site) {
  for (const std::unique_ptr<Worker>& worker : workers_) worker->Start(site);
}

}  // namespace treefall::alerts
