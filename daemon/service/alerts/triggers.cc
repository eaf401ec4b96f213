#include "daemon/service/alerts/triggers.h"
#include <algorithm>
#include <map>
#include "absl/strings/str_cat.h"
#include "analysis/render/json/issue_json.h"
#include "analysis/render/pretty/terminal_text.h"
#include "common/status_macros.h"
#include "common/text/unicode.h"
#include "daemon/service/alerts/rule_state.h"
#include "daemon/service/query/selection.h"

namespace treefall::alerts {
namespace {

using Field = FilterTerm::Field;
// By project and issue.
template <typename Value>
using ByIssue = std::map<std::pair<std::string, std::string>, Value>;

// How many spike windows make the usual rate, and how long an issue is then left alone.
constexpr int64_t kUsualWindows = 12;
constexpr size_t kMostQuiet = 10'000;
constexpr int kMostWaiting = 1000;

constexpr size_t kMostBytes = 200;

std::string OneLine(std::string_view text) {
  const std::string_view kept = Utf8Prefix(text, kMostBytes);
  return EscapeControls(kept) + (kept.size() < text.size() ? "…" : "");
}

Notice NoticeOf(std::string event, const v1::Issue& issue) {
  std::string place = OneLine(issue.file().substr(issue.file().rfind('/') + 1));
  if (issue.has_line()) absl::StrAppend(&place, ":", issue.line());
  if (!issue.function().empty()) absl::StrAppend(&place, " in ", OneLine(issue.function()));
  Notice notice;
  notice.set_event(std::move(event));
  notice.set_project(issue.project());
  notice.set_issue(issue.id());
  notice.set_type(OneLine(issue.type()));
  notice.set_message(OneLine(issue.message()));
  notice.set_place(std::move(place));
  notice.set_reports(issue.reports());
  notice.set_issue_json(FormatJson(issue));
  return notice;
}

absl::StatusOr<Selection> SelectionOf(const Rule& rule, QueryStore& store, int64_t now) {
  TREEFALL_ASSIGN(Selection selection, Select(store, "", rule.query, now));
  PreferUnresolved(selection.filter);
  return selection;
}

// Those of `named` that the selection finds.
template <typename Value>
absl::StatusOr<ByIssue<v1::Issue>> Matching(QueryStore& store, Selection selection,
                                            const ByIssue<Value>& named, int64_t now) {
  ByIssue<v1::Issue> found;
  if (named.empty()) return found;
  const auto names_issue = [](const FilterTerm& t) {
    return t.field == Field::kIssue && !t.negated;
  };
  if (std::ranges::none_of(selection.filter, names_issue)) {
    for (const auto& [name, value] : named) {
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
      if (named.contains(name)) found[name] = issue;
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

void Quieten(const Rule& rule, const std::string& issue, int64_t now, RuleState& state) {
  if (state.quiet_until().size() < kMostQuiet) {
    (*state.mutable_quiet_until())[issue] = now + kUsualWindows * SpikeWindow(rule);
  }
}

// Whether the selection finds a report from after the issue was last resolved.
absl::StatusOr<bool> HasComeBack(QueryStore& store, Selection selection, const Waiting& event,
                                 int64_t now) {
  TREEFALL_ASSIGN(const auto details,
                  store.GetIssue({IdMatch::Kind::kIssue, event.project(), event.issue()}, now));
  FilterTerm since{.field = Field::kSince};
  for (const v1::IssueChange& change : details.history()) {
    if (change.kind() == v1::IssueChange::KIND_RESOLVED)
      since.time_unix_nanos = change.time_unix_nanos();
  }
  selection.filter.push_back(since);
  TREEFALL_ASSIGN(const auto found,
                  Matching(store, std::move(selection),
                           ByIssue<bool>{{{event.project(), event.issue()}, true}}, now));
  return !found.empty();
}

// Holds the events that the query finds, and returns the others. On failure it holds none.
absl::StatusOr<std::vector<Waiting>> Tell(const Rule& rule, QueryStore& store,
                                          const std::vector<Waiting>& events, int64_t now,
                                          RuleState& state) {
  ByIssue<bool> named;
  for (const Waiting& event : events) named[{event.project(), event.issue()}] = true;
  TREEFALL_ASSIGN(const Selection selection, SelectionOf(rule, store, now));
  TREEFALL_ASSIGN(const auto issues, Matching(store, selection, named, now));
  std::vector<Waiting> found, others;
  for (const Waiting& event : events) {
    bool is_found = issues.contains({event.project(), event.issue()});
    if (is_found && !event.is_new() && !rule.query.empty()) {
      TREEFALL_ASSIGN(is_found, HasComeBack(store, selection, event, now));
    }
    (is_found ? found : others).push_back(event);
  }
  for (const Waiting& event : found) {
    Hold(
        rule,
        NoticeOf(event.is_new() ? "new" : "regressed", issues.at({event.project(), event.issue()})),
        now, state);
    // The flood that brings an issue back is no second piece of news.
    if (!event.is_new()) Quieten(rule, event.issue(), now, state);
  }
  return others;
}

}  // namespace

absl::Status FindNews(const Rule& rule, QueryStore& store, int64_t now, RuleState& state) {
  while (true) {
    TREEFALL_ASSIGN(const NewsPage page, store.NewsAfter(state.cursor()));
    if (page.news.empty()) return absl::OkStatus();
    std::vector<Waiting> events, waiting(state.waiting().begin(), state.waiting().end());
    for (const News& news : page.news) {
      const bool is_new = news.kind == News::Kind::kNew;
      if (!(is_new ? rule.on_new : rule.on_regressed)) continue;
      Waiting& event = events.emplace_back();
      event.set_is_new(is_new);
      event.set_project(news.project);
      event.set_issue(news.issue);
      std::erase_if(waiting, [&](const Waiting& each) { return each.issue() == news.issue; });
    }
    TREEFALL_ASSIGN(const auto others, Tell(rule, store, events, now, state));
    if (!rule.query.empty()) waiting.insert(waiting.end(), others.begin(), others.end());
    state.mutable_waiting()->Assign(
        waiting.end() - std::min<ptrdiff_t>(std::ssize(waiting), kMostWaiting), waiting.end());
    state.set_cursor(page.cursor);
  }
}

absl::Status FindWaiting(const Rule& rule, QueryStore& store, int64_t now, RuleState& state) {
  const std::vector<Waiting> waiting(state.waiting().begin(), state.waiting().end());
  if (waiting.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const auto others, Tell(rule, store, waiting, now, state));
  state.mutable_waiting()->Assign(others.begin(), others.end());
  return absl::OkStatus();
}

absl::Status FindSpikes(const Rule& rule, QueryStore& store, int64_t now, RuleState& state) {
  auto& quiet = *state.mutable_quiet_until();
  for (auto each = quiet.begin(); each != quiet.end();)
    each = each->second <= now ? quiet.erase(each) : std::next(each);
  const int64_t window = SpikeWindow(rule);
  const int64_t start = now - window;
  TREEFALL_ASSIGN(Selection selection, SelectionOf(rule, store, now));
  TREEFALL_ASSIGN(auto recent, CountBetween(store, selection, start, now));
  std::erase_if(recent, [&](const auto& each) {
    return std::cmp_less(each.second, rule.spike_reports) ||
           state.quiet_until().contains(each.first.second);
  });
  TREEFALL_ASSIGN(auto issues, Matching(store, selection, recent, now));
  // A younger one has no usual rate, and was told of as new.
  std::erase_if(issues, [&](const auto& each) {
    return each.second.first_seen_unix_nanos() > start - window;
  });
  if (issues.empty()) return absl::OkStatus();
  const int64_t usual_from = start - kUsualWindows * window;
  TREEFALL_ASSIGN(auto before, CountBetween(store, selection, usual_from, start));
  for (const auto& [name, issue] : issues) {
    const auto span =
        static_cast<double>(start - std::max(usual_from, issue.first_seen_unix_nanos()));
    const double usual = static_cast<double>(before[name]) * static_cast<double>(window) / span;
    if (static_cast<double>(recent[name]) < usual * static_cast<double>(rule.spike_factor))
      continue;
    Hold(rule, NoticeOf("spike", issue), now, state);
    Quieten(rule, issue.id(), now, state);
  }
  return absl::OkStatus();
}

}  // namespace treefall::alerts
