#include "daemon/service/alerts/alerter.h"

#include <google/protobuf/util/message_differencer.h>
#include <spdlog/spdlog.h>

#include <algorithm>
#include <condition_variable>
#include <map>
#include <random>
#include <thread>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "analysis/render/json/issue_json.h"
#include "analysis/render/pretty/terminal_text.h"
#include "common/clock.h"
#include "common/exceptions.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "daemon/service/alerts/delivery.h"
#include "daemon/service/alerts/rule_state.h"
#include "daemon/service/query/selection.h"
#include "storage/model/cancellation.h"

namespace treefall::alerts {
namespace {

using Clock = std::chrono::steady_clock;
using std::chrono::milliseconds;
using std::chrono::seconds;

constexpr milliseconds kPollInterval(250);
constexpr seconds kMinRetryDelay(1), kMaxRetryDelay(60);
constexpr std::chrono::nanoseconds kGiveUpAfter = std::chrono::hours(24);
// The interval between checks that read reports is this multiple of their duration, so that they
// take about 2% of a core.
constexpr int kIntervalPerCheckTime = 50;
constexpr int kMaxChecksPerWindow = 10;

using Field = FilterTerm::Field;
// A map whose key is a project and an issue id.
template <typename Value>
using ByIssue = std::map<std::pair<std::string, std::string>, Value>;

// The baseline rate is measured over this many spike windows. After an alert, an issue's spikes are
// muted for equally long.
constexpr int64_t kBaselineWindows = 12;
constexpr size_t kMaxMutedIssues = 10'000;
constexpr int kMaxWaitingEvents = 1000;
constexpr size_t kMaxNoticeFieldBytes = 200;

std::string OneLine(std::string_view text) {
  const std::string_view kept = Utf8Prefix(text, kMaxNoticeFieldBytes);
  return EscapeControls(kept) + (kept.size() < text.size() ? "…" : "");
}

Notice NoticeOf(std::string event, const v1::Issue& issue) {
  std::string location = OneLine(issue.file().substr(issue.file().rfind('/') + 1));
  if (issue.has_line()) absl::StrAppend(&location, ":", issue.line());
  if (!issue.function().empty()) absl::StrAppend(&location, " in ", OneLine(issue.function()));
  Notice notice;
  notice.set_event(std::move(event));
  notice.set_project(issue.project());
  notice.set_issue(issue.id());
  notice.set_type(OneLine(issue.type()));
  notice.set_message(OneLine(issue.message()));
  notice.set_place(std::move(location));
  notice.set_reports(issue.reports());
  notice.set_issue_json(FormatJson(issue));
  return notice;
}

absl::StatusOr<Selection> SelectionOf(const Rule& rule, QueryStore& store, int64_t now) {
  TREEFALL_ASSIGN(Selection selection, Select(store, "", rule.query, now));
  DefaultToUnresolved(selection.filter);
  return selection;
}

// Returns the issues among the keys of `candidates` that match the selection.
template <typename Value>
absl::StatusOr<ByIssue<v1::Issue>> MatchingIssues(QueryStore& store, Selection selection,
                                                  const ByIssue<Value>& candidates, int64_t now) {
  ByIssue<v1::Issue> found;
  if (candidates.empty()) return found;
  const auto names_issue = [](const FilterTerm& t) {
    return t.field == Field::kIssue && !t.negated;
  };
  if (std::ranges::none_of(selection.filter, names_issue)) {
    for (const auto& [name, value] : candidates) {
      selection.filter.push_back({.field = Field::kIssue, .value = name.second});
    }
  }
  Paging paging{1000};
  do {
    TREEFALL_ASSIGN(
        const auto page,
        store.ListIssues(selection, v1::ListIssuesRequest::ORDER_FIRST_SEEN, paging, now));
    for (const v1::Issue& issue : page.issues()) {
      const std::pair name(issue.project(), issue.id());
      if (candidates.contains(name)) found[name] = issue;
    }
    paging.page = page.next_page();
  } while (!paging.page.empty());
  return found;
}

absl::StatusOr<ByIssue<uint64_t>> CountBetween(QueryStore& store, Selection selection,
                                               int64_t since, int64_t until) {
  selection.filter.push_back({.field = Field::kSince, .time_unix_nanos = since});
  selection.filter.push_back({.field = Field::kUntil, .time_unix_nanos = until});
  ByIssue<uint64_t> counts;
  TREEFALL_TRY(store.VisitCells(selection, {}, [&](const Cell& cell) {
    for (const IssueState& issue : cell.issues) {
      counts[{std::string(cell.project), issue.id}] += cell.reports;
    }
  }));
  return counts;
}

int64_t SpikeWindow(const Rule& rule) {
  return std::chrono::nanoseconds(rule.spike_window).count();
}

void MuteSpikes(const Rule& rule, const std::string& issue, int64_t now, RuleState& state) {
  if (state.quiet_until().size() < kMaxMutedIssues) {
    (*state.mutable_quiet_until())[issue] = now + kBaselineWindows * SpikeWindow(rule);
  }
}

// Whether the selection matches a report that is newer than the issue's last resolution.
absl::StatusOr<bool> MatchesSinceResolved(QueryStore& store, Selection selection,
                                          const Waiting& event, int64_t now) {
  TREEFALL_ASSIGN(const auto details,
                  store.GetIssue({IdMatch::Kind::kIssue, event.project(), event.issue()}, now));
  FilterTerm since{.field = Field::kSince};
  for (const v1::IssueChange& change : details.history()) {
    if (change.kind() == v1::IssueChange::KIND_RESOLVED)
      since.time_unix_nanos = change.time_unix_nanos();
  }
  selection.filter.push_back(since);
  TREEFALL_ASSIGN(const auto found,
                  MatchingIssues(store, std::move(selection),
                                 ByIssue<bool>{{{event.project(), event.issue()}, true}}, now));
  return !found.empty();
}

// Queues a notice for each event that matches the rule's query, and returns the other events. On
// failure it queues nothing.
absl::StatusOr<std::vector<Waiting>> QueueMatching(const Rule& rule, QueryStore& store,
                                                   const std::vector<Waiting>& events, int64_t now,
                                                   RuleState& state) {
  ByIssue<bool> candidates;
  for (const Waiting& event : events) candidates[{event.project(), event.issue()}] = true;
  TREEFALL_ASSIGN(const Selection selection, SelectionOf(rule, store, now));
  TREEFALL_ASSIGN(const auto issues, MatchingIssues(store, selection, candidates, now));
  std::vector<Waiting> found, unmatched;
  for (const Waiting& event : events) {
    bool is_match = issues.contains({event.project(), event.issue()});
    if (is_match && !event.is_new() && !rule.query.empty()) {
      TREEFALL_ASSIGN(is_match, MatchesSinceResolved(store, selection, event, now));
    }
    (is_match ? found : unmatched).push_back(event);
  }
  for (const Waiting& event : found) {
    QueueNotice(
        rule,
        NoticeOf(event.is_new() ? "new" : "regressed", issues.at({event.project(), event.issue()})),
        now, state);
    // The burst of reports that caused a regression must not also alert as a spike.
    if (!event.is_new()) MuteSpikes(rule, event.issue(), now, state);
  }
  return unmatched;
}

// Queues notices for the new issues and regressions after the state's cursor. An event whose issue
// does not match the rule's query yet joins `state.waiting`.
absl::Status FindIssueEvents(const Rule& rule, QueryStore& store, int64_t now, RuleState& state) {
  while (true) {
    TREEFALL_ASSIGN(const IssueEventPage page, store.IssueEventsAfter(state.cursor()));
    if (page.events.empty()) return absl::OkStatus();
    std::vector<Waiting> events, waiting(state.waiting().begin(), state.waiting().end());
    for (const IssueEvent& stored : page.events) {
      const bool is_new = stored.kind == IssueEvent::Kind::kNew;
      if (!(is_new ? rule.on_new : rule.on_regressed)) continue;
      Waiting& event = events.emplace_back();
      event.set_is_new(is_new);
      event.set_project(stored.project);
      event.set_issue(stored.issue);
      std::erase_if(waiting, [&](const Waiting& each) { return each.issue() == stored.issue; });
    }
    TREEFALL_ASSIGN(const auto unmatched, QueueMatching(rule, store, events, now, state));
    if (!rule.query.empty()) waiting.insert(waiting.end(), unmatched.begin(), unmatched.end());
    state.mutable_waiting()->Assign(
        waiting.end() - std::min<ptrdiff_t>(std::ssize(waiting), kMaxWaitingEvents), waiting.end());
    state.set_cursor(page.cursor);
  }
}

// Queues notices for the waiting events whose issues now match the rule's query.
absl::Status RecheckWaiting(const Rule& rule, QueryStore& store, int64_t now, RuleState& state) {
  const std::vector<Waiting> waiting(state.waiting().begin(), state.waiting().end());
  if (waiting.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const auto unmatched, QueueMatching(rule, store, waiting, now, state));
  state.mutable_waiting()->Assign(unmatched.begin(), unmatched.end());
  return absl::OkStatus();
}

// Queues notices for the issues whose last spike window is far above their baseline rate.
absl::Status FindSpikes(const Rule& rule, QueryStore& store, int64_t now, RuleState& state) {
  auto& muted = *state.mutable_quiet_until();
  for (auto each = muted.begin(); each != muted.end();)
    each = each->second <= now ? muted.erase(each) : std::next(each);
  const int64_t window = SpikeWindow(rule);
  const int64_t start = now - window;
  TREEFALL_ASSIGN(Selection selection, SelectionOf(rule, store, now));
  TREEFALL_ASSIGN(auto recent, CountBetween(store, selection, start, now));
  std::erase_if(recent, [&](const auto& each) {
    return std::cmp_less(each.second, rule.spike_reports) ||
           state.quiet_until().contains(each.first.second);
  });
  TREEFALL_ASSIGN(auto issues, MatchingIssues(store, selection, recent, now));
  // A younger issue has no baseline rate yet, and has already alerted as new.
  std::erase_if(issues, [&](const auto& each) {
    return each.second.first_seen_unix_nanos() > start - window;
  });
  if (issues.empty()) return absl::OkStatus();
  const int64_t baseline_start = start - kBaselineWindows * window;
  TREEFALL_ASSIGN(auto before, CountBetween(store, selection, baseline_start, start));
  for (const auto& [name, issue] : issues) {
    const auto span =
        static_cast<double>(start - std::max(baseline_start, issue.first_seen_unix_nanos()));
    const double baseline = static_cast<double>(before[name]) * static_cast<double>(window) / span;
    if (static_cast<double>(recent[name]) < baseline * static_cast<double>(rule.spike_factor))
      continue;
    QueueNotice(rule, NoticeOf("spike", issue), now, state);
    MuteSpikes(rule, issue.id(), now, state);
  }
  return absl::OkStatus();
}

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
    TREEFALL_ASSIGN(const IssueEventPage now, store_.IssueEventsAfter(""));
    state_.set_cursor(now.cursor);
    return Save();
  }

  void Start(const std::string& base_url) {
    thread_ = std::jthread([this, base_url](const std::stop_token& stop) {
      const CancellationScope scope([&] { return stop.stop_requested(); });
      std::mutex mutex;
      std::unique_lock lock(mutex);
      while (!stop.stop_requested()) {
        const absl::Status status = CatchExceptions([&] { return RunOnce(base_url, stop); });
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
    if (!coordinator_.IsLeader(Key())) {
      needs_reload_ = true;
      return absl::OkStatus();
    }
    if (needs_reload_) TREEFALL_TRY(Load());
    needs_reload_ = false;
    absl::Status status = CheckTriggers();
    if (!coordinator_.IsLeader(Key())) return status;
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
    while (!state_.outbox().empty() && Clock::now() >= next_send_ && coordinator_.IsLeader(Key())) {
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
