#include "agent/courier/send_order.h"

#include <array>
#include <unordered_set>

namespace treefall::courier {
namespace {

using Entry = Segment::Entry;
using Counter = spool::Counters::Counter;

// The most urgent first. Within a rank, older reports go first.
enum Rank { kSingle, kRare, kVariant, kCounted, kHeldUrgent, kRepeat, kHeldRepeat, kRanks };

constexpr uint32_t kMaxMatchesIfRare = 16;
// A backlog this small goes in its own order, so the daemon sees releases in their order too.
constexpr size_t kMaxInOrder = 64;

// Whether the report was kept to carry a count, or has come to have one.
bool CarriesCount(const Entry& entry, const Counter& counter) {
  return counter.repeats > 0 ||
         (entry.counter && (entry.counter->priority == spool::Priority::kSample ||
                            entry.counter->priority == spool::Priority::kSuccessor));
}

Rank RankOf(const Entry& entry, const Counter& counter) {
  // It makes its whole batch fail, so it goes last however urgent it is.
  if (entry.state == Entry::State::kPostponed) return kHeldRepeat;
  const spool::Priority priority =
      entry.counter ? entry.counter->priority : spool::Priority::kRepeat;
  const bool is_held = entry.state == Entry::State::kHeld;
  if (priority == spool::Priority::kRepeat && counter.repeats == 0)
    return is_held ? kHeldRepeat : kRepeat;
  if (is_held) return kHeldUrgent;
  if (priority == spool::Priority::kNew && counter.matches < kMaxMatchesIfRare)
    return counter.matches == 0 ? kSingle : kRare;
  return priority == spool::Priority::kVariant ? kVariant : kCounted;
}

void ForEachWaiting(std::map<std::string, Segment>& segments, const spool::Counters* counters,
                    auto visit) {
  for (auto& [name, segment] : segments) {
    for (Entry& entry : segment.entries()) {
      if (entry.is_done()) continue;
      visit(Backlog::Item{&segment, &entry},
            entry.counter && counters != nullptr ? counters->Read(entry.counter->id) : Counter());
    }
  }
}

}  // namespace

std::vector<Backlog::Item> NextToSend(std::map<std::string, Segment>& segments,
                                      const spool::Counters* counters, size_t max_reports,
                                      size_t max_bytes, bool& are_rare_alone) {
  size_t waiting = 0;
  bool is_plain = true;
  // Sending a count freezes it, and the next repeat is then kept to carry a new one. So that these
  // do not pile up under a quota, a failure's open count waits until its frozen one is stored.
  std::unordered_set<uint64_t> frozen;
  ForEachWaiting(segments, counters, [&](Backlog::Item item, const Counter& counter) {
    ++waiting;
    const bool carries_count = CarriesCount(*item.entry, counter);
    is_plain = is_plain && !carries_count && item.entry->state == Entry::State::kWaiting;
    if (carries_count && counter.phase == spool::Counters::Phase::kFrozen)
      frozen.insert(counter.id.failure);
  });
  const bool is_in_order = is_plain && waiting <= std::min(kMaxInOrder, max_reports);

  std::array<std::vector<Backlog::Item>, kRanks> ranks;
  ForEachWaiting(segments, counters, [&](Backlog::Item item, const Counter& counter) {
    if (counter.phase == spool::Counters::Phase::kOpen && CarriesCount(*item.entry, counter) &&
        frozen.contains(counter.id.failure)) {
      return;
    }
    auto& rank = ranks[is_in_order ? kRepeat : RankOf(*item.entry, counter)];
    if (rank.size() < max_reports) rank.push_back(item);
  });

  std::vector<Backlog::Item> chosen;
  size_t bytes = 0;
  const auto is_full = [&](size_t divisor) {
    return !chosen.empty() &&
           (chosen.size() >= max_reports / divisor || bytes >= max_bytes / divisor);
  };
  const auto take = [&](Rank rank, size_t divisor) {
    std::vector<Backlog::Item>& items = ranks[rank];
    auto next = items.begin();
    for (; next != items.end() && !is_full(divisor); ++next) {
      chosen.push_back(*next);
      bytes += next->entry->end - next->entry->start;
    }
    items.erase(items.begin(), next);
  };
  for (const Rank rank : {kSingle, kRare}) take(rank, 1);
  // They do not wait for the upload of a full batch. Doing so each time could starve the others.
  are_rare_alone = !are_rare_alone && !chosen.empty();
  if (are_rare_alone) return chosen;
  for (const Rank rank : {kVariant, kCounted}) take(rank, 1);
  // Half of the batch is left to the reports that have not had a turn.
  take(kHeldUrgent, 2);
  take(kRepeat, 1);
  if (is_plain || is_full(1)) return chosen;

  // Every report has had a turn, so a new round starts.
  for (const Rank rank : {kHeldUrgent, kHeldRepeat}) take(rank, 1);
  ForEachWaiting(segments, nullptr, [](Backlog::Item item, const Counter&) {
    item.entry->state = Entry::State::kWaiting;
  });
  return chosen;
}

}  // namespace treefall::courier
