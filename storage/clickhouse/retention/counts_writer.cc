#include "storage/clickhouse/retention/counts_writer.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/write/commit.h"
#include "storage/model/abandonment.h"
#include "storage/model/answers.h"
#include "storage/model/thinning.h"

namespace treefall::clickhouse {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::chrono::seconds kBetweenSeals(5);
// It lets the shards' clocks differ by this much, unless a sweep is waiting.
constexpr int64_t kMarginSeconds = 2;
constexpr int64_t kWidestSeconds = 120;
constexpr int kFewestToSum = 4;

// The first of the latest batches, of which none is larger than those after it together. So a
// count is summed again only a few times, and a query reads few batches.
int FirstToSum(const CountsFact& counts) {
  int first = counts.batches_size();
  uint64_t later = 0;
  for (int i = counts.batches_size() - 1; i >= 0; --i) {
    if (counts.batches(i).rows() <= later / 2) first = i;
    later += counts.batches(i).rows();
  }
  return first;
}

int64_t AgeOf(uint64_t stamp) { return static_cast<int64_t>(Stamp() - stamp); }

}  // namespace

absl::Status Sealer::KeepUp(int64_t now) {
  if (Clock::now() < due_) return absl::OkStatus();
  for (bool more = true; more;) {
    TREEFALL_ASSIGN(more, SealSome(now, /*waits=*/false));
  }
  due_ = Clock::now() + kBetweenSeals;
  return absl::OkStatus();
}

absl::StatusOr<View> Sealer::SealAll(int64_t now) {
  for (bool more = true; more;) {
    TREEFALL_ASSIGN(more, SealSome(now, /*waits=*/true));
  }
  return View::Of(cluster_, ledger_);
}

absl::StatusOr<bool> Sealer::SealSome(int64_t now, bool waits) {
  // What is stored before this is all there for the next query to see.
  TREEFALL_ASSIGN(int64_t end, cluster_.Watermark());
  TREEFALL_ASSIGN(View view, View::Of(cluster_, ledger_));
  TimeRange seconds = TimeRange::None();
  TREEFALL_TRY(view.Query("SELECT toInt64(toUInt32(min(stored))), toInt64(toUInt32(max(stored)))" +
                              view.FromReports(view.Unsealed()) + " HAVING count() > 0",
                          [&](Row& row) { seconds = row.Range(); }));
  if (seconds.empty()) return false;
  if (waits) {
    TREEFALL_ASSIGN(end, cluster_.Watermark(seconds.last));
  } else {
    end -= kMarginSeconds;
  }
  if (end <= seconds.first) return false;
  const bool has_more = end > seconds.first + kWidestSeconds;
  end = std::min(end, seconds.first + kWidestSeconds);
  const std::string window = AllOf({view.Unsealed(), StoredBefore(end)});
  const uint64_t rank = view.catalog().RankOf<CountsFact>(kEveryone, kOnly);
  TREEFALL_TRY(HideCopiesIn(view, window));
  TREEFALL_ASSIGN(view, View::Of(cluster_, ledger_));
  if (view.catalog().RankOf<CountsFact>(kEveryone, kOnly) != rank) return false;

  CountsFact counts = view.counts();
  const int64_t minutes_from = HourOf(now - kMinutesKeptNanos) * kHourNanos;
  if (!counts.has_minutes_from() || counts.minutes_from() < minutes_from)
    counts.set_minutes_from(minutes_from);
  TREEFALL_ASSIGN(*counts.add_batches(), Write([&](By by, uint64_t batch) {
    return CountReports(
        view, by, batch,
        AllOf({window, by == By::kMinute ? During({.first = counts.minutes_from()}) : ""}));
  }));
  counts.set_sealed_second(end);
  TREEFALL_TRY(Publish(view, std::move(counts)));

  TREEFALL_ASSIGN(view, View::Of(cluster_, ledger_));
  if (const int first = FirstToSum(view.counts());
      view.counts().batches_size() - first >= kFewestToSum) {
    TREEFALL_TRY(Sum(view, first, {}));
  }
  return has_more;
}

// Those that no committer has hidden, as it died. Copies of one id are on one shard.
absl::Status Sealer::HideCopiesIn(const View& view, const std::string& window) {
  const std::string is_new =
      absl::StrCat("(project, id) IN (SELECT project, id FROM ", cluster_.Table("reports_local"),
                   " WHERE hour = ", kIdHour, " AND ", window, ")");
  std::vector<uint64_t> marks;
  TREEFALL_TRY(view.Query(
      absl::StrCat("SELECT ",
                   "arrayMap(copy -> tupleElement(copy, 3), "
                   "arraySort(groupArray((toUInt32(stored), arrival, ",
                   kCopyMark, "))))",
                   view.FromIds(absl::StrCat("(project, id) IN (SELECT project, id FROM ",
                                             cluster_.Table("reports_local"),
                                             " WHERE hour = ", kIdHour, " AND pattern = 0 AND ",
                                             is_new, " GROUP BY project, id HAVING count() > 1)")),
                   " GROUP BY project, id"),
      [&](Row& row) {
        const size_t copies = row.Size();
        const uint64_t first = row.Number();
        for (size_t copy = 1; copy < copies; ++copy) {
          if (const uint64_t mark = row.Number(); mark != first) marks.push_back(mark);
        }
      }));
  if (marks.empty()) return absl::OkStatus();
  return ledger_.Change([&](Draft& draft) { HideCopies(draft, marks); });
}

absl::Status Sealer::RewriteAll(const Rewrite& rewrite) {
  TREEFALL_ASSIGN(const View view, View::Of(cluster_, ledger_));
  return view.counts().batches().empty() ? absl::OkStatus() : Sum(view, 0, rewrite);
}

absl::Status Sealer::Sum(const View& view, int first, const Rewrite& rewrite) {
  CountsFact counts = view.counts();
  std::vector<uint64_t> old;
  for (; counts.batches_size() > first; counts.mutable_batches()->RemoveLast()) {
    old.push_back(counts.batches().rbegin()->id());
  }
  TREEFALL_ASSIGN(*counts.add_batches(), Write([&](By by, uint64_t batch) {
    Rewrite own = rewrite;
    own.where = AllOf({In("batch", old), rewrite.where,
                       by == By::kMinute && counts.has_minutes_from()
                           ? Within("last_seen", {.first = counts.minutes_from()})
                           : ""});
    return SumCounts(view, by, batch, own);
  }));
  for (const uint64_t id : old) {
    CountsFact::Retired& retired = *counts.add_retired();
    retired.set_id(id);
    retired.set_order(Stamp());
  }
  return Publish(view, std::move(counts));
}

absl::StatusOr<CountsFact::Batch> Sealer::Write(
    absl::FunctionRef<std::string(By, uint64_t)> select) {
  CountsFact::Batch batch;
  batch.set_id(Stamp() + Random() % 1'000'000);
  const std::string table = cluster_.Table("counts");
  for (const By by : kEveryWay) {
    TREEFALL_TRY(cluster_.Run(
        absl::StrCat("INSERT INTO ", table, kCountColumnNames, " ", select(by, batch.id())),
        false));
  }
  TREEFALL_TRY(Pause(cluster_.gap()));
  TREEFALL_ASSIGN(
      const uint64_t rows,
      cluster_.Number(absl::StrCat("SELECT count() FROM ", table, " WHERE batch = ", batch.id())));
  batch.set_rows(rows);
  return batch;
}

// Its rank is one above that of the fact that it was made from, so a daemon that had stalled cannot
// put an old one back. The next leader may write the same rank, so a sweep that was abandoned
// meanwhile must not build on this one.
absl::Status Sealer::Publish(const View& view, CountsFact counts) {
  const uint64_t rank = view.catalog().RankOf<CountsFact>(kEveryone, kOnly);
  const auto lost = [] { return absl::AbortedError("another daemon is sweeping too"); };
  auto& retired = *counts.mutable_retired();
  retired.erase(std::remove_if(retired.begin(), retired.end(),
                               [](const CountsFact::Retired& each) {
                                 return AgeOf(each.order()) >
                                        std::chrono::nanoseconds(kRetirement).count();
                               }),
                retired.end());
  TREEFALL_ASSIGN(const Snapshot after, ledger_.TryChange([&](Draft& draft) {
    if (AbandonmentScope::IsAbandoned()) return Abandoned();
    if (draft.RankOf<CountsFact>(kEveryone, kOnly) != rank) return lost();
    draft.Put(kEveryone, kOnly, counts, rank + 1);
    return absl::OkStatus();
  }));
  if (AbandonmentScope::IsAbandoned()) return Abandoned();
  return after->Get<CountsFact>().SerializeAsString() == counts.SerializeAsString()
             ? absl::OkStatus()
             : lost();
}

absl::Status Sealer::NoteRemoval(int64_t until) {
  TREEFALL_ASSIGN(const View view, View::Of(cluster_, ledger_));
  CountsFact counts = view.counts();
  if (!view.HasRemovedFrom(until)) counts.set_removed_until(until);
  counts.set_removals(counts.removals() + 1);
  return Publish(view, std::move(counts));
}

absl::StatusOr<std::vector<uint64_t>> Sealer::DeadBatches() {
  const int64_t retirement = std::chrono::nanoseconds(kRetirement).count();
  std::vector<uint64_t> batches;
  TREEFALL_TRY(cluster_.Query("SELECT DISTINCT batch FROM " + cluster_.Table("counts"),
                              [&](Row& row) { batches.push_back(row.Number()); }));
  TREEFALL_ASSIGN(const View view, View::Of(cluster_, ledger_));
  absl::flat_hash_set<uint64_t> in_use = {0};  // That of the Remover's fillers.
  for (const CountsFact::Batch& batch : view.counts().batches()) in_use.insert(batch.id());
  for (const CountsFact::Retired& retired : view.counts().retired()) {
    if (AgeOf(retired.order()) < retirement) in_use.insert(retired.id());
  }
  // A young one may be on its way, from a migration.
  std::erase_if(batches,
                [&](uint64_t id) { return in_use.contains(id) || AgeOf(id) < retirement; });
  return batches;
}

}  // namespace treefall::clickhouse
