#include "storage/clickhouse/leadership.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/clickhouse/db/schema.h"
#include "storage/model/abandonment.h"

namespace treefall::clickhouse {
namespace {

using Clock = std::chrono::steady_clock;
using std::chrono::seconds;

constexpr seconds kBetweenBeats(2);
// A leader stops well before the others take it for dead, and one that they may have starts anew.
constexpr seconds kTerm(6), kLongestLapse(8), kDeadAfter(10), kForgottenAfter(600);

}  // namespace

Leadership::~Leadership() {
  thread_ = {};
  if (seats_.empty()) return;
  ledger_
      .Change([&](Draft& draft) {
        for (const auto& [job, seat] : seats_) draft.Erase<BeatFact>(kEveryone, seat.key);
      })
      .IgnoreError();
}

bool Leadership::Leads(const std::string& job) {
  const std::lock_guard lock(mutex_);
  const auto [seat, is_new] = seats_.try_emplace(job);
  if (is_new) joined_.notify_one();
  if (!thread_.joinable())
    thread_ = std::jthread([this](const std::stop_token& stop) { Run(stop); });
  return Clock::now() < seat->second.leads_until;
}

void Leadership::Run(const std::stop_token& stop) {
  const AbandonmentScope scope([&] { return stop.stop_requested(); });
  std::unique_lock lock(mutex_);
  while (!stop.stop_requested()) {
    std::map<std::string, Seat> seats = seats_;
    lock.unlock();
    // Whatever needs the cluster says what is wrong with it.
    Beat(seats).IgnoreError();
    // A replica that has come without its tables cannot wait for a leader.
    if (cluster_.TakeMissesTables()) Migrate(cluster_, Migrations()).IgnoreError();
    lock.lock();
    for (const auto& [job, seat] : seats) seats_[job] = seat;
    joined_.wait_for(lock, stop, kBetweenBeats, [&] { return seats_.size() > seats.size(); });
  }
}

absl::Status Leadership::Beat(std::map<std::string, Seat>& seats) {
  const Time start = Clock::now();
  TREEFALL_ASSIGN(Snapshot catalog, ledger_.Recent());
  Draft draft(catalog);
  int64_t now = 0;
  for (auto& [job, seat] : seats) {
    if (seat.key == 0 || start - seat.beaten > kLongestLapse) {
      draft.Erase<BeatFact>(kEveryone, seat.key);
      seat = {.key = Random(), .beaten = start};
    }
    if (const Entry* own = catalog->EntryOf<BeatFact>(kEveryone, seat.key)) now = own->last_second;
    BeatFact beat;
    beat.set_job(job);
    beat.set_since_second(seat.since_second);
    draft.Put(kEveryone, seat.key, std::move(beat));
  }
  for (const auto& [key, beat] : catalog->All<BeatFact>()) {
    if (catalog->EntryOf<BeatFact>(kEveryone, key)->last_second < now - kForgottenAfter.count()) {
      draft.Erase<BeatFact>(kEveryone, key);
    }
  }
  TREEFALL_ASSIGN(catalog, ledger_.Commit(draft));

  for (auto& [job, seat] : seats) {
    const Entry* own = catalog->EntryOf<BeatFact>(kEveryone, seat.key);
    if (own == nullptr || Clock::now() - seat.beaten > kLongestLapse) continue;
    seat.beaten = start;
    now = own->last_second;
    if (seat.since_second == 0) {
      // Another may yet come in the same second.
      const int64_t since = own->first_second;
      TREEFALL_ASSIGN(const int64_t watermark, cluster_.Watermark(since));
      if (watermark <= since) continue;
      TREEFALL_ASSIGN(catalog, ledger_.Fresh());
      seat.since_second = since;
    }
    const auto is_ahead = [&](const auto& other) {
      const Entry& entry = *catalog->EntryOf<BeatFact>(kEveryone, other.first);
      const int64_t since = other.second->since_second();
      return other.second->job() == job && entry.last_second >= now - kDeadAfter.count() &&
             std::pair(since != 0 ? since : entry.first_second, other.first) <
                 std::pair(seat.since_second, seat.key);
    };
    seat.leads_until =
        std::ranges::any_of(catalog->All<BeatFact>(), is_ahead) ? Time() : start + kTerm;
  }
  return absl::OkStatus();
}

}  // namespace treefall::clickhouse
