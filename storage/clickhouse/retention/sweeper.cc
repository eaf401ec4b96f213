#include "storage/clickhouse/retention/sweeper.h"

#include <algorithm>

#include "absl/strings/numbers.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/schema.h"
#include "storage/clickhouse/retention/eviction.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {

namespace {

// A migration from SQLite brings the time of that store's upgrade.
RetentionUpgrade UpgradeIn(const Catalog& catalog) {
  stored::Setting setting;
  int64_t time = 0;
  const auto value = GetRecord(catalog, {Records<stored::Setting>::Kind(), "", kAgesFromSetting});
  if (!value || !setting.ParseFromString(*value) || !absl::SimpleAtoi(setting.value(), &time))
    return {};
  return {time};
}

}  // namespace

// The work of one sweep.
class Sweeper::Round final : public SpaceFreer {
 public:
  Round(Sweeper& sweeper, const SweepLimits& limits, int64_t now, Swept& swept)
      : sweeper_(sweeper),
        cluster_(sweeper.cluster_),
        ledger_(sweeper.ledger_),
        now_(now),
        limits_(limits),
        swept_(swept),
        remover_(cluster_, [this] { return sweeper_.sealer_.KeepUp(Now()); }),
        reaper_(cluster_, ledger_, sweeper.sealer_, remover_, limits.ids_received_after, swept) {}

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
    if (limits_.received_before == INT64_MIN) return absl::OkStatus();
    TREEFALL_ASSIGN(const View view, sweeper_.sealer_.SealAll(now_));
    TREEFALL_TRY(RemoveUploads(view, UINT64_MAX));
    return reaper_.Age(view, limits_.received_before);
  }

  absl::Status Collect() {
    Collector collector = NewCollector();
    TREEFALL_ASSIGN(const View view, collector.Begin());
    TREEFALL_TRY(collector.FoldPatterns(view));
    TREEFALL_TRY(reaper_.CollectIds(limits_.max_id_bytes()));
    TREEFALL_TRY(reaper_.FoldHosts(kHostsKept));
    TREEFALL_TRY(collector.FoldLosses(limits_.max_loss_bytes()));
    TREEFALL_ASSIGN(sweeper_.leased_bytes_, collector.CollectBlobs());
    return collector.CollectFacts();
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

  absl::StatusOr<double> UsedBytes() override {
    TREEFALL_ASSIGN(Snapshot catalog, ledger_.Recent());
    TREEFALL_ASSIGN(const uint64_t used, clickhouse::UsedBytes(View(cluster_, std::move(catalog))));
    return static_cast<double>(used - std::min(used, sweeper_.leased_bytes_));
  }

  absl::Status RemoveUploads(const View& view, uint64_t most_bytes) {
    TREEFALL_ASSIGN(const auto removed,
                    RemoveStaleUploads(view, ledger_, limits_.received_before, most_bytes));
    swept_.uploads.insert(swept_.uploads.end(), removed.begin(), removed.end());
    return absl::OkStatus();
  }

  absl::Status BeginPass() override { return sweeper_.sealer_.SealAll(now_).status(); }

  absl::Status LimitUploads(uint64_t max_bytes) override {
    TREEFALL_ASSIGN(const View view, View::Of(cluster_, ledger_));
    TREEFALL_TRY(RemoveUploads(view, max_bytes));
    return CollectAll();
  }

  absl::StatusOr<bool> Downsample(double used, double excess, int pass) override {
    TREEFALL_ASSIGN(const View view, View::Of(cluster_, ledger_));
    TREEFALL_ASSIGN(const bool is_exhausted, reaper_.Thin(view, used, excess, pass));
    TREEFALL_TRY(CollectAll());
    return is_exhausted;
  }

  absl::Status DropHostsAndIds(uint64_t max_id_bytes) override {
    TREEFALL_TRY(reaper_.FoldHosts(0));
    return reaper_.CollectIds(max_id_bytes);
  }

  absl::Status RemoveIssues(double share) override {
    TREEFALL_ASSIGN(const View view, NewCollector().Begin());
    TREEFALL_TRY(reaper_.ForgetIssues(view, share));
    return CollectAll();
  }

  Sweeper& sweeper_;
  Cluster& cluster_;
  Ledger& ledger_;
  const std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
  const int64_t now_;
  const SweepLimits limits_;
  Swept& swept_;
  Remover remover_;
  Reaper reaper_;
};

absl::Status Sweeper::Sweep(const Retention& retention, int64_t now, Swept& swept) {
  const std::lock_guard lock(mutex_);
  const auto is_due = [&](SweepTimer& timer, int64_t minutes) {
    return timer.IsDue(retention, now, minutes * kMinuteNanos);
  };
  TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Recent());
  const SweepLimits limits(retention, UpgradeIn(*catalog), now);
  Round round(*this, limits, now, swept);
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
  return FitUnderCap(limits.max_bytes, round);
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
