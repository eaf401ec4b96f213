#include "storage/clickhouse/retention/sweeper.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/clickhouse/retention/reaper.h"
#include "storage/clickhouse/retention/stale_uploads.h"
#include "storage/clickhouse/db/schema.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {

// The work of one sweep.
class Sweeper::Round {
 public:
  Round(Sweeper& sweeper, const Retention& retention, int64_t now, Swept& swept)
      : sweeper_(sweeper),
        cluster_(sweeper.cluster_),
        ledger_(sweeper.ledger_),
        now_(now),
        received_before_(retention.max_age_nanos > 0 ? now - retention.max_age_nanos : INT64_MIN),
        cap_(retention.max_bytes > 0 ? retention.max_bytes : UINT64_MAX),
        swept_(swept),
        remover_(cluster_, [this] { return sweeper_.sealer_.KeepUp(Now()); }),
        reaper_(cluster_, ledger_, sweeper.sealer_, remover_, now - retention.resend_window_nanos,
                swept) {}

  absl::Status Purge(uint32_t passes) { return PurgeProjects(ledger_, remover_, passes); }

  // What no query sees any more: replaced counts, and second copies of reports.
  absl::Status Tidy() {
    // A node that was down at the start may have come, or be new.
    TREEFALL_TRY(Migrate(cluster_, Migrations()));
    TREEFALL_ASSIGN(const std::vector<uint64_t> batches, sweeper_.sealer_.DeadBatches());
    TREEFALL_TRY(remover_.DeleteAmong("counts", "batch", batches, ""));
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Fresh());
    Draft draft(catalog);
    std::vector<uint64_t> marks;
    for (const auto& [key, copies] : catalog->All<CopiesFact>()) {
      marks.insert(marks.end(), copies->marks().begin(), copies->marks().end());
      draft.Erase<CopiesFact>(kEveryone, key);
    }
    TREEFALL_TRY(remover_.DeleteAmong("reports", kCopyMark, marks, ""));
    return ledger_.Commit(draft).status();
  }

  absl::Status Age() {
    if (received_before_ == INT64_MIN) return absl::OkStatus();
    TREEFALL_ASSIGN(const View view, sweeper_.sealer_.SealAll(now_));
    TREEFALL_TRY(RemoveUploads(view, UINT64_MAX));
    return reaper_.Age(view, received_before_);
  }

  absl::Status Collect() {
    Collector collector = NewCollector();
    TREEFALL_ASSIGN(const View view, collector.Begin());
    TREEFALL_TRY(collector.FoldPatterns(view));
    TREEFALL_TRY(reaper_.CollectIds(cap_ / 3));
    TREEFALL_TRY(reaper_.FoldHosts(kHostsKept));
    TREEFALL_TRY(collector.FoldLosses(cap_ / 20));
    TREEFALL_ASSIGN(sweeper_.leased_bytes_, collector.CollectBlobs());
    return collector.CollectFacts();
  }

  // Down to nine tenths of the cap, so that it is not due again at once.
  absl::Status Fit() {
    constexpr int kMostPasses = 8;
    if (cap_ == UINT64_MAX) return absl::OkStatus();
    const auto cap = static_cast<double>(cap_);
    TREEFALL_ASSIGN(double used, Used());
    if (used <= cap) return absl::OkStatus();
    TREEFALL_ASSIGN(View view, View::Of(cluster_, ledger_));
    TREEFALL_TRY(RemoveUploads(view, cap_ / 2));
    // No report should go for the sake of what is about to.
    TREEFALL_TRY(CollectAll());
    for (int pass = 0; pass < kMostPasses; ++pass) {
      TREEFALL_ASSIGN(view, sweeper_.sealer_.SealAll(now_));
      TREEFALL_ASSIGN(used, Used());
      if (used <= 0.95 * cap) break;
      TREEFALL_ASSIGN(const bool is_exhausted, reaper_.Thin(view, used, used - 0.9 * cap, pass));
      TREEFALL_TRY(CollectAll());
      if (!is_exhausted) continue;
      TREEFALL_ASSIGN(used, Used());
      if (used <= cap) break;
      TREEFALL_TRY(Squeeze(cap));
    }
    return absl::OkStatus();
  }

 private:
  int64_t Now() const {
    return now_ + std::chrono::nanoseconds(std::chrono::steady_clock::now() - start_).count();
  }

  Collector NewCollector() { return {cluster_, ledger_, sweeper_.sealer_, remover_, Now()}; }

  absl::Status CollectAll() {
    TREEFALL_TRY(Collect());
    return remover_.Merge("blobs");
  }

  absl::StatusOr<double> Used() {
    TREEFALL_ASSIGN(Snapshot catalog, ledger_.Recent());
    TREEFALL_ASSIGN(const uint64_t used, UsedBytes(View(cluster_, std::move(catalog))));
    return static_cast<double>(used - std::min(used, sweeper_.leased_bytes_));
  }

  absl::Status RemoveUploads(const View& view, uint64_t most_bytes) {
    TREEFALL_ASSIGN(const auto removed,
                    RemoveStaleUploads(view, ledger_, received_before_, most_bytes));
    swept_.uploads.insert(swept_.uploads.end(), removed.begin(), removed.end());
    return absl::OkStatus();
  }

  // For when thinning has no more to give. Whole issues go only if nothing less will do.
  absl::Status Squeeze(double cap) {
    TREEFALL_TRY(reaper_.FoldHosts(0));
    TREEFALL_TRY(reaper_.CollectIds(cap_ / 10));
    TREEFALL_ASSIGN(const double used, Used());
    if (used <= cap) return absl::OkStatus();
    TREEFALL_ASSIGN(const View view, NewCollector().Begin());
    TREEFALL_TRY(reaper_.ForgetIssues(view, (used - 0.9 * cap) / used));
    return CollectAll();
  }

  Sweeper& sweeper_;
  Cluster& cluster_;
  Ledger& ledger_;
  const std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
  const int64_t now_;
  const int64_t received_before_;  // INT64_MIN for no limit.
  const uint64_t cap_;             // UINT64_MAX for no limit.
  Swept& swept_;
  Remover remover_;
  Reaper reaper_;
};

absl::Status Sweeper::Sweep(const Retention& retention, int64_t now, Swept& swept) {
  const std::lock_guard lock(mutex_);
  const auto is_due = [&](SweepTimer& timer, int64_t minutes) {
    return timer.IsDue(retention, now, minutes * kMinuteNanos);
  };
  Round round(*this, retention, now, swept);
  if (is_due(tidying_, 10)) TREEFALL_TRY(round.Tidy());
  TREEFALL_TRY(sealer_.KeepUp(now));
  TREEFALL_TRY(round.Purge(1));
  // Each time, it rewrites what is left of one day's reports.
  if (is_due(ageing_, 240)) TREEFALL_TRY(ageing_.Note(round.Age()));
  // Each collection has every daemon write its patterns again, so a lease's end is waited for only
  // where room is short.
  const bool frees_room =
      is_due(leasing_, 1) && retention.max_bytes > 0 && leased_bytes_ > retention.max_bytes / 100;
  if (is_due(collecting_, 60) || frees_room) {
    TREEFALL_TRY(collecting_.Note(round.Purge(2)));
    TREEFALL_TRY(collecting_.Note(round.Collect()));
  }
  return round.Fit();
}

absl::Status Sweeper::DeleteProject(const std::string& name) {
  const auto hide = [&](Draft& draft) {
    if (!Book(draft, name).exists()) return NoSuchProject(name);
    HideProject(draft, name);
    return absl::OkStatus();
  };
  TREEFALL_TRY(ledger_.TryChange(hide).status());
  Remover remover(cluster_, [] { return absl::OkStatus(); });
  return PurgeProjects(ledger_, remover, 1);
}

}  // namespace treefall::clickhouse
