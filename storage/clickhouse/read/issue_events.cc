#include <algorithm>
#include <deque>
#include <map>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/project.h"
#include "storage/clickhouse/read/queries.h"
#include "storage/model/answers.h"
#include "storage/model/pages.h"

namespace treefall::clickhouse {
namespace {

// Two daemons may both write one NewsFact, and the row that holds may be the later by this much.
constexpr int64_t kEchoSeconds = 120;
constexpr size_t kMaxRememberedEvents = 1000;

struct Item {
  uint64_t name;  // The same whoever wrote it.
  News news;
};

// As text it is numbers in pairs: its place, which is a second of the shard and a NewsFact::order,
// and then the second and the name of each item that it has lately passed.
class Cursor {
 public:
  // One that has come from SQLite with a migration is before all news here.
  explicit Cursor(const std::string& text) {
    const std::vector<std::string> words = absl::StrSplit(text, ' ');
    std::deque<Place> pairs;
    for (size_t at = 0; at + 1 < words.size(); at += 2) {
      Place& pair = pairs.emplace_back();
      if (!absl::SimpleAtoi(words[at], &pair.time) || !absl::SimpleAtoi(words[at + 1], &pair.row))
        return;
    }
    if (pairs.empty()) return;
    next = pairs.front();
    pairs.pop_front();
    passed_ = std::move(pairs);
  }

  // Moves past an item, and returns whether it has not just passed that at another place.
  bool Pass(Place place, uint64_t name) {
    next = {place.time, place.row + 1};
    while (!passed_.empty() && passed_.front().time < place.time - kEchoSeconds)
      passed_.pop_front();
    if (std::ranges::count(passed_, static_cast<int64_t>(name), &Place::row) > 0) return false;
    if (passed_.size() == kMaxRememberedEvents) passed_.pop_front();
    passed_.push_back({place.time, static_cast<int64_t>(name)});
    return true;
  }

  std::string Text() const {
    std::string text = absl::StrCat(next.time, " ", next.row);
    for (const Place& each : passed_) absl::StrAppend(&text, " ", each.time, " ", each.row);
    return text;
  }

  Place next{};

 private:
  std::deque<Place> passed_;
};

std::map<Place, Item> NewsFrom(const Catalog& catalog, Place start) {
  std::map<Place, Item> all;
  for (const Book& book : Book::AllIn(catalog)) {
    for (const auto& [key, fact] : book.All<NewsFact>()) {
      const Place place{catalog.EntryOf<NewsFact>(book.key(), key)->first_second,
                        static_cast<int64_t>(fact->order())};
      if (place < start) continue;
      all[place] = {KeyOf(book.key(), key),
                    {fact->is_regression() ? News::Kind::kRegressed : News::Kind::kNew, book.name(),
                     IssueIdText(book.HeadOf(fact->issue()))}};
    }
  }
  return all;
}

}  // namespace

absl::StatusOr<NewsPage> NewsAfter(Cluster& cluster, Ledger& ledger, const std::string& cursor) {
  Cursor own(cursor);
  if (cursor.empty()) {
    TREEFALL_ASSIGN(own.next.time, cluster.Watermark());
  }
  TREEFALL_ASSIGN(Snapshot catalog, ledger.Fresh());
  NewsPage page;
  if (const auto waiting = NewsFrom(*catalog, own.next); !waiting.empty()) {
    TREEFALL_ASSIGN(const int64_t end, cluster.Watermark(waiting.rbegin()->first.time));
    TREEFALL_ASSIGN(catalog, ledger.Fresh());
    for (auto& [place, item] : NewsFrom(*catalog, own.next)) {
      if (place.time >= end || std::ssize(page.news) == kNewsAtOnce) break;
      if (own.Pass(place, item.name) && !cursor.empty()) page.news.push_back(std::move(item.news));
    }
  }
  page.cursor = own.Text();
  return page;
}

}  // namespace treefall::clickhouse
