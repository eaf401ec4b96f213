#include "daemon/service/alerts/triggers.h"

#include <algorithm>
#include <map>

#include "absl/strings/str_cat.h"
#include "analysis/render/json/issue_json.h"
#include "common/status_macros.h"
#include "daemon/service/alerts/message_text.h"
#include "daemon/service/query/selection.h"

namespace treefall::alerts {
namespace {

using Field = FilterTerm::Field;
// A map whose key is a project and an issue id.
template <typename Value>
using ByIssue = std::map<std::pair<std::string, std::string>, Value>;

// The baseline rate is measured over this many spike windows. After an alert, an issue's spikes are
// muted for equally long.
constexpr int64_t kBaselineWindows = 12;
constexpr size_t kMaxMutedIssues = 10'000;
constexpr int kMaxWaitingEvents = 1000;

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

}  // namespace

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

absl::Status RecheckWaiting(const Rule& rule, QueryStore& store, int64_t now, RuleState& state) {
  const std::vector<Waiting> waiting(state.waiting().begin(), state.waiting().end());
  if (waiting.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const auto unmatched, QueueMatching(rule, store, waiting, now, state));
  state.mutable_waiting()->Assign(unmatched.begin(), unmatched.end());
  return absl::OkStatus();
}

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

}  // namespace treefall::alerts
