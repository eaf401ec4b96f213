#include "storage/clickhouse/retention/sweeper.h"

#include <algorithm>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/schema.h"
#include "storage/clickhouse/retention/eviction.h"
#include "storage/clickhouse/retention/moves.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {

namespace {

// An import from SQLite includes the time at which that store got retention.
RetentionUpgrade ReadRetentionUpgrade(const Catalog& catalog) {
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
  Round(Sweeper& sweeper, const SweepLimits& limits, int64_t now, SweepResult& swept)
      : sweeper_(sweeper),
        db_(sweeper.db_),
        now_(now),
        limits_(limits),
        swept_(swept),
        deleter_(db_.cluster, [this] { return sweeper_.counter_.CountIfDue(Now()); }),
        evictor_(db_, sweeper.counter_, deleter_, limits.ids_received_after, swept) {}

  absl::Status Purge(uint32_t passes) { return PurgeProjects(db_.facts, deleter_, passes); }

  // Deletes the rows that queries no longer see: replaced counts, and duplicate reports.
  absl::Status DeleteHiddenRows() {
    // A node may have been added, or may have been down when the daemon started.
    TREEFALL_TRY(Migrate(db_.cluster, Migrations()));
    TREEFALL_ASSIGN(const std::vector<uint64_t> batches, sweeper_.counter_.UnusedBatches());
    TREEFALL_TRY(deleter_.DeleteAmong("counts", "batch", batches, ""));
    return DeleteHiddenReports(db_.facts, deleter_);
  }

  absl::Status Expire() {
    if (limits_.received_before == INT64_MIN) return absl::OkStatus();
    TREEFALL_ASSIGN(const View view, sweeper_.counter_.CountAll(now_));
    TREEFALL_TRY(RemoveUploads(view, "", UINT64_MAX).status());
    return evictor_.Expire(view, limits_.received_before);
  }

  absl::Status CollectGarbage() {
    GarbageCollector collector = NewCollector();
    TREEFALL_ASSIGN(const View view, collector.Begin());
    TREEFALL_TRY(collector.FoldPatterns(view));
    TREEFALL_TRY(evictor_.CollectIds("", limits_.max_id_bytes()));
    TREEFALL_TRY(evictor_.FoldHosts("", kMaxHostsKept));
    TREEFALL_TRY(collector.FoldLosses(limits_.max_loss_bytes()));
    TREEFALL_ASSIGN(sweeper_.leased_bytes_, collector.CollectBlobs());
    return collector.CollectFacts();
  }

 private:
  int64_t Now() const { return now_ + std::chrono::nanoseconds(Clock::now() - start_).count(); }

  GarbageCollector NewCollector() { return {db_, sweeper_.counter_, deleter_, Now()}; }

  absl::Status Collect() override {
    TREEFALL_TRY(CollectGarbage());
    return deleter_.Merge("blobs");
  }

  absl::StatusOr<uint64_t> UsedBytes() override {
    TREEFALL_ASSIGN(Snapshot catalog, db_.facts.Recent());
    return clickhouse::UsedBytes(View(db_, std::move(catalog)));
  }

  absl::StatusOr<ProjectSizes> MeasureProjects() override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::MeasureProjects(view);
  }

  const ProjectSizes& leased_bytes() const override { return sweeper_.leased_bytes_; }

  absl::StatusOr<bool> RemoveUploads(const View& view, const std::string& project,
                                     uint64_t max_bytes) {
    TREEFALL_ASSIGN(const auto removed, RemoveStaleUploads(view, db_.facts, project,
                                                           limits_.received_before, max_bytes));
    swept_.uploads.insert(swept_.uploads.end(), removed.begin(), removed.end());
    return !removed.empty();
  }

  absl::Status BeginPass() override { return sweeper_.counter_.CountAll(now_).status(); }

  absl::StatusOr<bool> LimitUploads(const std::string& project, uint64_t max_bytes) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return RemoveUploads(view, project, max_bytes);
  }

  absl::StatusOr<bool> Downsample(const std::string& project, double used, double excess,
                                  int pass) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return evictor_.Downsample(view, Project(view.catalog(), project), used, excess, pass);
  }

  absl::Status DropHostsAndIds(const std::string& project, uint64_t max_id_bytes) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Recent());
    const std::string scope = absl::StrCat("project = ", Project(*catalog, project).key());
    TREEFALL_TRY(evictor_.FoldHosts(scope, 0));
    return evictor_.CollectIds(scope, max_id_bytes);
  }

  absl::Status RemoveIssues(const std::string& project, double share) override {
    TREEFALL_ASSIGN(const View view, NewCollector().Begin());
    return evictor_.RemoveIssues(view, Project(view.catalog(), project), share);
  }

  Sweeper& sweeper_;
  Database& db_;
  const Clock::time_point start_ = Clock::now();
  const int64_t now_;
  const SweepLimits limits_;
  SweepResult& swept_;
  RowDeleter deleter_;
  Evictor evictor_;
};

absl::Status Sweeper::Sweep(const Retention& retention, int64_t now, SweepResult& swept) {
  const std::lock_guard lock(mutex_);
  const auto is_due = [&](SweepTimer& timer, int64_t minutes) {
    return timer.IsDue(retention, now, minutes * kMinuteNanos);
  };
  TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Recent());
  const SweepLimits limits(retention, ReadRetentionUpgrade(*catalog), now);
  Round round(*this, limits, now, swept);
  if (is_due(hidden_rows_timer_, 10)) TREEFALL_TRY(round.DeleteHiddenRows());
  TREEFALL_TRY(counter_.CountIfDue(now));
  TREEFALL_TRY(round.Purge(1));
  // Expiry is infrequent, because each run rewrites the rest of one day's reports.
  if (is_due(expiry_timer_, 240)) TREEFALL_TRY(expiry_timer_.RecordResult(round.Expire()));
  // A collection makes every daemon rewrite its patterns, so run one early only to free space.
  const bool frees_space = is_due(lease_timer_, 1) && retention.max_bytes > 0 &&
                           TotalOf(leased_bytes_) > static_cast<double>(retention.max_bytes) / 100;
  if (is_due(collection_timer_, 60) || frees_space) {
    TREEFALL_TRY(collection_timer_.RecordResult(round.Purge(2)));
    TREEFALL_TRY(collection_timer_.RecordResult(round.CollectGarbage()));
  }
  return FitUnderCap(limits.max_bytes, round);
}

absl::StatusOr<uint64_t> Sweeper::MoveReports(std::string_view project, ContentId from,
                                              const std::vector<ReportMove>& moves,
                                              ReportDescriber describe, int64_t now) {
  const std::lock_guard lock(mutex_);
  return clickhouse::MoveReports(db_, counter_, project, from, moves, describe, now);
}

absl::Status Sweeper::DeleteProject(const std::string& name) {
  const auto hide = [&](Draft& draft) {
    if (!Project(draft, name).exists()) return NoSuchProject(name);
    HideProject(draft, name);
    return absl::OkStatus();
  };
  TREEFALL_TRY(db_.facts.TryChange(hide).status());
  RowDeleter deleter(db_.cluster, [] { return absl::OkStatus(); });
  return PurgeProjects(db_.facts, deleter, 1);
}

}  // namespace treefall::clickhouse
