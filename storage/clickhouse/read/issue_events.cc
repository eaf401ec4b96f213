#include <algorithm>
#include <deque>
#include <map>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/project.h"
#include "storage/clickhouse/read/queries.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

// Two daemons may write the same IssueEventFact, and the winning row may be later by this much.
constexpr int64_t kMaxDuplicateDelaySeconds = 120;
constexpr size_t kMaxRememberedEvents = 1000;

struct KeyedEvent {
  uint64_t key;  // The same whichever daemon wrote the event.
  IssueEvent event;
};

// A position among issue events. Its text is pairs of numbers: first the next event's second and
// order, and then the second and key of each recent event, which serve to skip duplicates.
class EventCursor {
 public:
  // A cursor that was imported from SQLite is before all events of the cluster.
  explicit EventCursor(const std::string& text) {
    const std::vector<std::string> words = absl::StrSplit(text, ' ');
    std::deque<ListPosition> pairs;
    for (size_t at = 0; at + 1 < words.size(); at += 2) {
      ListPosition& pair = pairs.emplace_back();
      if (!absl::SimpleAtoi(words[at], &pair.time) || !absl::SimpleAtoi(words[at + 1], &pair.row))
        return;
    }
    if (pairs.empty()) return;
    next = pairs.front();
    pairs.pop_front();
    recent_ = std::move(pairs);
  }

  // Moves past an event. Returns false if the same event was recently passed at another position.
  bool Advance(ListPosition place, uint64_t key) {
    next = {place.time, place.row + 1};
    while (!recent_.empty() && recent_.front().time < place.time - kMaxDuplicateDelaySeconds)
      recent_.pop_front();
    if (std::ranges::count(recent_, static_cast<int64_t>(key), &ListPosition::row) > 0)
      return false;
    if (recent_.size() == kMaxRememberedEvents) recent_.pop_front();
    recent_.push_back({place.time, static_cast<int64_t>(key)});
    return true;
  }

  std::string Text() const {
    std::string text = absl::StrCat(next.time, " ", next.row);
    for (const ListPosition& each : recent_) absl::StrAppend(&text, " ", each.time, " ", each.row);
    return text;
  }

  ListPosition next{};

 private:
  std::deque<ListPosition> recent_;
};

std::map<ListPosition, KeyedEvent> EventsFrom(const Catalog& catalog, ListPosition start) {
  std::map<ListPosition, KeyedEvent> all;
  for (const Project& project : Project::AllIn(catalog)) {
    for (const auto& [key, fact] : project.All<IssueEventFact>()) {
      const ListPosition place{catalog.EntryOf<IssueEventFact>(project.key(), key)->first_second,
                               static_cast<int64_t>(fact->order())};
      if (place < start) continue;
      all[place] = {KeyOf(project.key(), key),
                    {fact->is_regression() ? IssueEvent::Kind::kRegressed : IssueEvent::Kind::kNew,
                     project.name(), IssueIdText(project.MergeRootOf(fact->issue()))}};
    }
  }
  return all;
}

}  // namespace

absl::StatusOr<IssueEventPage> IssueEventsAfter(Database& db, const std::string& cursor) {
  EventCursor position(cursor);
  if (cursor.empty()) {
    TREEFALL_ASSIGN(position.next.time, db.cluster.Watermark());
  }
  TREEFALL_ASSIGN(Snapshot catalog, db.facts.Fresh());
  IssueEventPage page;
  if (const auto waiting = EventsFrom(*catalog, position.next); !waiting.empty()) {
    TREEFALL_ASSIGN(const int64_t end, db.cluster.Watermark(waiting.rbegin()->first.time));
    TREEFALL_ASSIGN(catalog, db.facts.Fresh());
    for (auto& [place, item] : EventsFrom(*catalog, position.next)) {
      if (place.time >= end || std::ssize(page.events) == kMaxEventsPerPage) break;
      if (position.Advance(place, item.key) && !cursor.empty())
        page.events.push_back(std::move(item.event));
    }
  }
  page.cursor = position.Text();
  return page;
}

}  // namespace treefall::clickhouse
