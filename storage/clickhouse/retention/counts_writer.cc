#include "storage/clickhouse/retention/counts_writer.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/write/commit.h"
#include "storage/model/cancellation.h"
#include "storage/model/responses.h"
#include "storage/model/retention.h"

namespace treefall::clickhouse {
namespace {

constexpr std::chrono::seconds kCountInterval(5);
// The shards' clocks may differ by this much. CountAll uses no margin.
constexpr int64_t kMarginSeconds = 2;
constexpr int64_t kMaxBatchSeconds = 120;
constexpr int kMinBatchesToSum = 4;

// Returns the first batch that is at most half as large as all later batches together. Summing from
// there means that each count is rewritten only a few times, and that queries read few batches.
int FirstToSum(const CountsFact& counts) {
  int first = counts.batches_size();
  uint64_t later = 0;
  for (int i = counts.batches_size() - 1; i >= 0; --i) {
    if (counts.batches(i).rows() <= later / 2) first = i;
    later += counts.batches(i).rows();
  }
  return first;
}

uint64_t NewBatchId() { return NextStamp() + Random() % 1'000'000; }

}  // namespace

bool IsExpired(uint64_t stamp) {
  return std::chrono::nanoseconds(static_cast<int64_t>(NextStamp() - stamp)) >=
         kRetiredBatchLifetime;
}

absl::Status CountsWriter::CountIfDue(int64_t now) {
  if (Clock::now() < due_) return absl::OkStatus();
  for (bool more = true; more;) {
    TREEFALL_ASSIGN(more, CountSome(now, /*waits=*/false));
  }
  due_ = Clock::now() + kCountInterval;
  return absl::OkStatus();
}

absl::StatusOr<View> CountsWriter::CountAll(int64_t now) {
  for (bool more = true; more;) {
    TREEFALL_ASSIGN(more, CountSome(now, /*waits=*/true));
  }
  return db_.FreshView();
}

absl::StatusOr<bool> CountsWriter::CountSome(int64_t now, bool waits) {
  // The next query sees every row that was stored before `end`.
  TREEFALL_ASSIGN(int64_t end, db_.cluster.Watermark());
  TREEFALL_ASSIGN(View view, db_.FreshView());
  TimeRange seconds = TimeRange::None();
  TREEFALL_TRY(view.Query("SELECT toInt64(toUInt32(min(stored))), toInt64(toUInt32(max(stored)))" +
                              view.FromCountable(view.IsUncounted()) + " HAVING count() > 0",
                          [&](Row& row) { seconds = row.Range(); }));
  if (seconds.empty()) return false;
  if (waits) {
    TREEFALL_ASSIGN(end, db_.cluster.Watermark(seconds.last));
  } else {
    end -= kMarginSeconds;
  }
  if (end <= seconds.first) return false;
  const bool has_more = end > seconds.first + kMaxBatchSeconds;
  end = std::min(end, seconds.first + kMaxBatchSeconds);
  const std::string window = AllOf({view.IsUncounted(), StoredBefore(end)});
  const uint64_t rank = view.catalog().RankOf<CountsFact>(kGlobal, kSingleton);
  TREEFALL_TRY(HideDuplicatesIn(view, window));
  TREEFALL_ASSIGN(view, db_.FreshView());
  if (view.catalog().RankOf<CountsFact>(kGlobal, kSingleton) != rank) return false;

  CountsFact counts = view.counts();
  const int64_t minutes_from = HourOf(now - kMinutesKeptNanos) * kHourNanos;
  if (!counts.has_minutes_from() || counts.minutes_from() < minutes_from)
    counts.set_minutes_from(minutes_from);
  // The reports that were not kept count as removed from now on.
  TREEFALL_TRY(view.Query("SELECT max(time)" + view.FromCountable(AllOf({window, "is_gone = 1"})) +
                              " HAVING count() > 0",
                          [&](Row& row) {
                            if (const int64_t until = row.Signed(); !view.HasRemovedFrom(until))
                              counts.set_removed_until(until);
                          }));
  TREEFALL_ASSIGN(*counts.add_batches(), Write([&](By by, uint64_t batch) {
    return CountReports(
        view, by, batch,
        AllOf({window, by == By::kMinute ? During({.first = counts.minutes_from()}) : ""}));
  }));
  counts.set_uncounted_from(end);
  TREEFALL_TRY(Publish(view, std::move(counts)));
  TREEFALL_TRY(SumIfDue());
  return has_more;
}

absl::Status CountsWriter::SumIfDue() {
  TREEFALL_ASSIGN(const View view, db_.FreshView());
  const int first = FirstToSum(view.counts());
  return view.counts().batches_size() - first >= kMinBatchesToSum ? Sum(view, first, {})
                                                                  : absl::OkStatus();
}

absl::Status CountsWriter::Replace(const View& view, uint64_t pattern, const CountRows& rows,
                                   absl::FunctionRef<absl::Status(Draft&)> change) {
  // This daemon may not be the leader, and `change` cannot be undone. So the new counts must win
  // over any that the leader is publishing at the same moment.
  constexpr uint64_t kRankStep = 100;
  CountsFact counts = view.counts();
  for (CountsFact::Batch& old : *counts.mutable_batches()) {
    if (std::ranges::count(old.replaced_patterns(), pattern) == 0)
      old.add_replaced_patterns(pattern);
  }
  CountsFact::Batch& batch = *counts.add_batches();
  batch.set_id(NewBatchId());
  std::string bytes;
  for (const auto& [by, some] : rows) {
    for (const Count& count : some) AppendCount(batch.id(), by, count, bytes);
    batch.set_rows(batch.rows() + some.size());
  }
  TREEFALL_TRY(db_.cluster.Insert(db_.cluster.Table("counts") + kCountColumnNames, bytes, false));
  TREEFALL_TRY(Pause(db_.cluster.replica_lag()));
  return Publish(view, std::move(counts), kRankStep, change);
}

// Hides the duplicates of a daemon that died during a commit. All copies of an id share a shard.
absl::Status CountsWriter::HideDuplicatesIn(const View& view, const std::string& window) {
  const std::string is_new =
      absl::StrCat("(project, id) IN (SELECT project, id FROM ", db_.cluster.Table("reports_local"),
                   " WHERE hour = ", kIdHour, " AND ", window, ")");
  std::vector<uint64_t> hashes;
  const std::string sql = absl::StrCat(
      "SELECT arraySort(groupArray((toUInt64(toUInt32(stored)), arrival, ", kCopyHash, ")))",
      view.FromIds(absl::StrCat("(project, id) IN (SELECT project, id FROM ",
                                db_.cluster.Table("reports_local"), " WHERE hour = ", kIdHour,
                                " AND pattern = 0 AND ", is_new,
                                " GROUP BY project, id HAVING count() > 1)")),
      " GROUP BY project, id");
  TREEFALL_TRY(view.Query(sql, [&](Row& row) {
    std::optional<uint64_t> first;
    for (size_t copies = row.Size(); copies > 0; --copies) {
      row.Number();  // The second.
      const uint64_t arrival = row.Number(), hash = row.Number();
      if (!first) first = arrival;
      // A copy with the same arrival belongs to a move.
      if (arrival != first) hashes.push_back(hash);
    }
  }));
  if (hashes.empty()) return absl::OkStatus();
  return db_.facts.Change([&](Draft& draft) { HideDuplicates(draft, hashes); });
}

absl::Status CountsWriter::RewriteAll(const Rewrite& rewrite) {
  TREEFALL_ASSIGN(const View view, db_.FreshView());
  return view.counts().batches().empty() ? absl::OkStatus() : Sum(view, 0, rewrite);
}

absl::Status CountsWriter::Sum(const View& view, int first, const Rewrite& rewrite) {
  CountsFact counts = view.counts();
  std::vector<uint64_t> old;
  for (; counts.batches_size() > first; counts.mutable_batches()->RemoveLast()) {
    old.push_back(counts.batches().rbegin()->id());
  }
  TREEFALL_ASSIGN(*counts.add_batches(), Write([&](By by, uint64_t batch) {
    Rewrite for_kind = rewrite;
    for_kind.where = AllOf({In("batch", old), rewrite.where,
                            by == By::kMinute && counts.has_minutes_from()
                                ? Within("last_seen", {.first = counts.minutes_from()})
                                : ""});
    return SumCounts(view, by, batch, for_kind);
  }));
  for (const uint64_t id : old) {
    CountsFact::Retired& retired = *counts.add_retired();
    retired.set_id(id);
    retired.set_order(NextStamp());
  }
  return Publish(view, std::move(counts));
}

absl::StatusOr<CountsFact::Batch> CountsWriter::Write(
    absl::FunctionRef<std::string(By, uint64_t)> select) {
  CountsFact::Batch batch;
  batch.set_id(NewBatchId());
  const std::string table = db_.cluster.Table("counts");
  for (const By by : kAllCountKinds) {
    TREEFALL_TRY(db_.cluster.Run(
        absl::StrCat("INSERT INTO ", table, kCountColumnNames, " ", select(by, batch.id())),
        false));
  }
  TREEFALL_TRY(Pause(db_.cluster.replica_lag()));
  TREEFALL_ASSIGN(const uint64_t rows,
                  db_.cluster.QueryNumber(
                      absl::StrCat("SELECT count() FROM ", table, " WHERE batch = ", batch.id())));
  batch.set_rows(rows);
  return batch;
}

// The new fact's rank is one above that of its base, so a stalled daemon cannot restore an old one.
// The next leader may write the same rank, so a sweep that was cancelled must not build on this.
absl::Status CountsWriter::Publish(const View& view, CountsFact counts) {
  return Publish(view, std::move(counts), 1, [](Draft&) { return absl::OkStatus(); });
}

absl::Status CountsWriter::Publish(const View& view, CountsFact counts, uint64_t rank_step,
                                   absl::FunctionRef<absl::Status(Draft&)> change) {
  const uint64_t rank = view.catalog().RankOf<CountsFact>(kGlobal, kSingleton);
  const auto lost = [] { return absl::AbortedError("another daemon is sweeping too"); };
  auto& retired = *counts.mutable_retired();
  const auto is_expired = [](const CountsFact::Retired& each) { return IsExpired(each.order()); };
  retired.erase(std::remove_if(retired.begin(), retired.end(), is_expired), retired.end());
  TREEFALL_ASSIGN(const Snapshot after, db_.facts.TryChange([&](Draft& draft) {
    if (CancellationScope::IsCancelled()) return Cancelled();
    if (draft.RankOf<CountsFact>(kGlobal, kSingleton) != rank) return lost();
    draft.Put(kGlobal, kSingleton, counts, rank + rank_step);
    return change(draft);
  }));
  if (CancellationScope::IsCancelled()) return Cancelled();
  return after->Get<CountsFact>().SerializeAsString() == counts.SerializeAsString()
             ? absl::OkStatus()
             : lost();
}

absl::Status CountsWriter::RecordRemoval(int64_t until) {
  TREEFALL_ASSIGN(const View view, db_.FreshView());
  CountsFact counts = view.counts();
  if (!view.HasRemovedFrom(until)) counts.set_removed_until(until);
  counts.set_removals(counts.removals() + 1);
  return Publish(view, std::move(counts));
}

absl::StatusOr<std::vector<uint64_t>> CountsWriter::UnusedBatches() {
  std::vector<uint64_t> batches;
  TREEFALL_TRY(db_.cluster.Query("SELECT DISTINCT batch FROM " + db_.cluster.Table("counts"),
                                 [&](Row& row) { batches.push_back(row.Number()); }));
  TREEFALL_ASSIGN(const View view, db_.FreshView());
  absl::flat_hash_set<uint64_t> in_use = {0};  // Batch 0 has RowDeleter's filler rows.
  for (const CountsFact::Batch& batch : view.counts().batches()) in_use.insert(batch.id());
  for (const CountsFact::Retired& retired : view.counts().retired()) {
    if (!IsExpired(retired.order())) in_use.insert(retired.id());
  }
  // A recent batch may belong to an import that is still running.
  std::erase_if(batches, [&](uint64_t id) { return in_use.contains(id) || !IsExpired(id); });
  return batches;
}

}  // namespace treefall::clickhouse
