// Sentry lists exceptions flat. This links them again.
#include <re2/re2.h>

#include <algorithm>
#include <map>
#include <ranges>

#include "absl/strings/match.h"
#include "analysis/intake/sentry/frames.h"

namespace treefall::foreign {
namespace {

// Python's SDK sends a cause and a context alike, but the source tells them apart.
bool RaisesFrom(const Json& exception) {
  const std::span<const Json> frames = exception["stacktrace"]["frames"].items();
  if (frames.empty()) return false;
  const auto is_open = [](const std::string& text) {
    return std::ranges::count(text, '(') > std::ranges::count(text, ')') || text.ends_with('\\');
  };
  std::string statement = frames.back()["context_line"].text();
  for (const Json& line : frames.back()["post_context"].items() | std::views::take(20)) {
    if (is_open(statement)) statement += " " + line.text();
  }
  static const RE2 raise(R"re((^|:)\s*raise\b.*[\s)]from\s+[^'"\s]+(\(.*\))?\s*(#.*)?$)re",
                         RE2::Latin1);
  return RE2::PartialMatch(statement, raise);
}

void Link(v1::Report& report, int from, int to, bool is_cause) {
  v1::Exception& owner = *report.mutable_exceptions(from);
  if (is_cause && !owner.has_cause()) {
    owner.set_cause(to);
  } else {
    // Several, as Java's suppressed ones may be, form a chain.
    if (owner.has_context()) report.mutable_exceptions(to)->set_context(owner.context());
    owner.set_context(to);
  }
  owner.set_suppress_context(!owner.has_context());
}

// `sent` is in the order of its ids, and `by_id` has their places.
void LinkTree(const std::vector<const Json*>& sent, const std::map<int64_t, int>& by_id,
              v1::Report& report) {
  for (int at = 1; at < std::ssize(sent); ++at) {
    const Json& mechanism = (*sent[at])["mechanism"];
    const std::string& source = mechanism["source"].text();
    const auto parent = by_id.find(mechanism["parent_id"].Integer().value_or(-1));
    int owner = parent != by_id.end() && parent->second < at ? parent->second : at - 1;
    // Python's SDK names the root as the parent of each of these, but numbers it next to its own.
    const bool is_of_python = source == "__cause__" || source == "__context__";
    if (is_of_python && owner == 0) owner = at - 1;
    const bool is_link = is_of_python || source == "cause" || source == "InnerException";
    const bool is_of_group = (*sent[owner])["mechanism"]["is_exception_group"].is_true();
    if (absl::StrContains(source, '[') || (is_of_group && !is_link)) {
      report.mutable_exceptions(owner)->add_children(at);
    } else {
      Link(report, owner, at, source != "__context__" && mechanism["type"].text() != "suppressed");
    }
  }
}

// Returns their places by id.
std::map<std::string, int> AddThreads(const Json& event, SentryStacks& stacks, v1::Report& report) {
  const std::span<const Json> threads = ValuesOf(event["threads"]);
  const bool has_crashed =
      std::ranges::any_of(threads, [](const Json& each) { return each["crashed"].is_true(); });
  std::map<std::string, int> places;
  for (const Json& sent : threads) {
    if (!sent.is_object()) continue;
    if (!sent["id"].is_null()) places[sent["id"].text()] = report.threads_size();
    v1::Thread& thread = *report.add_threads();
    thread.set_id(sent["id"].Integer().value_or(0));
    thread.set_name(sent["name"].text());
    thread.set_crashed(sent[has_crashed ? "crashed" : "current"].is_true());
    if (const auto stack = stacks.Add(sent["stacktrace"], *thread.mutable_locals()))
      thread.set_stack(*stack);
  }
  return places;
}

}  // namespace

void AddExceptions(const Json& event, v1::Report& report) {
  SentryStacks stacks(event, report);
  const std::map<std::string, int> threads = AddThreads(event, stacks, report);
  const bool is_python = event["platform"].text() == "python";

  std::vector<const Json*> sent;  // The captured one first.
  std::map<int64_t, const Json*> numbered;
  const Json& listed = event["exception"].Or(event["sentry.interfaces.Exception"]);
  if (listed.is_object() && !listed["type"].Or(listed["value"]).is_null()) sent.push_back(&listed);
  for (const Json& value : ValuesOf(listed) | std::views::reverse) {
    if (!value.is_object()) continue;
    sent.push_back(&value);
    if (const auto id = value["mechanism"]["exception_id"].Integer()) numbered[*id] = &value;
  }
  std::map<int64_t, int> by_id;
  if (numbered.size() == sent.size()) {
    for (int at = 0; const auto& [id, value] : numbered) sent[by_id[id] = at++] = value;
  }

  for (const Json* each : sent) {
    const Json& value = *each;
    v1::Exception& exception = *report.add_exceptions();
    exception.set_type(value["type"].text());
    exception.set_module(is_python && value["module"].is_null() ? "builtins"
                                                                : value["module"].text());
    exception.set_message(value["value"].items().empty() ? value["value"].text()
                                                         : Shown(value["value"]));
    const auto thread = threads.find(value["thread_id"].text());
    if (const auto stack = stacks.Add(value["stacktrace"], *exception.mutable_locals())) {
      exception.set_stack(*stack);
    } else if (thread != threads.end() && report.threads(thread->second).has_stack()) {
      exception.set_stack(report.threads(thread->second).stack());
    }
  }
  if (!by_id.empty()) LinkTree(sent, by_id, report);
  for (int at = 1; by_id.empty() && at < std::ssize(sent); ++at) {
    Link(report, at - 1, at, !is_python || RaisesFrom(*sent[at - 1]));
  }

  if (sent.empty()) report.add_exceptions()->set_stand_in(true);
  if (!sent.empty()) report.set_mechanism((*sent[0])["mechanism"]["type"].text());
  v1::Exception& root = *report.mutable_exceptions(0);
  if (root.has_stack()) return;
  v1::Thread own;
  if (const auto stack = stacks.Add(event["stacktrace"], *own.mutable_locals())) {
    own.set_stack(*stack);
    own.set_crashed(true);
    *report.add_threads() = own;
  }
  for (const v1::Thread& thread : report.threads()) {
    if (thread.crashed() && thread.has_stack()) root.set_stack(thread.stack());
  }
}

}  // namespace treefall::foreign
