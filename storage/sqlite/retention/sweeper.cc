#include "storage/sqlite/retention/sweeper.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/responses.h"
#include "storage/model/time_ranges.h"
#include "storage/model/triage.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/retention/steps.h"

namespace treefall::sqlite {
namespace {

constexpr int64_t kMinReportsPerStep = 1000;
constexpr int64_t kMaxReportsPerStep = 200'000;
constexpr size_t kIssuesPerStep = 100;

absl::StatusOr<RetentionUpgrade> ReadUpgrade(Connection& connection) {
  RetentionUpgrade upgrade;
  TREEFALL_TRY(connection.ForEach("SELECT time, bytes FROM upgrade", {}, [&](const Row& row) {
    upgrade = {row.Integer(0), static_cast<uint64_t>(row.Integer(1))};
  }));
  return upgrade;
}

absl::StatusOr<std::vector<int64_t>> ChooseRootsToRemove(Connection& connection, int64_t project,
                                                         double share) {
  std::map<uint64_t, IssueUsage> issues;
  TriageState triage;
  TREEFALL_TRY(connection.ForEach(
      "SELECT h.number, h.reports, max(newest), sum(bytes + stack_bytes), count(*), h.triage"
      " FROM issues i JOIN issues h ON h.number = i.head JOIN memberships ON issue = i.number"
      " JOIN patterns p ON p.number = pattern WHERE i.project = ? GROUP BY h.number",
      {project}, [&](const Row& row) {
        TREEFALL_TRY(row.Parse(5, "issue", triage));
        const auto column = [&](int index) { return static_cast<uint64_t>(row.Integer(index)); };
        issues[column(0)] = {column(1), column(2), column(3) + column(4) * kPatternBytes,
                             IsTriaged(triage)};
        return absl::OkStatus();
      }));
  const std::vector<uint64_t> roots = ChooseIssuesToRemove(issues, share);
  return std::vector<int64_t>(roots.begin(), roots.end());
}

// Finds a pattern's first and newest reports. If a sender's clock was far behind, the receive time
// stands in for the report's time in choosing the first.
absl::StatusOr<PatternEnds> ReadPatternEnds(Connection& connection, int64_t pattern) {
  PatternEnds ends{static_cast<uint64_t>(pattern), {INT64_MAX, 0}};
  TREEFALL_TRY(connection.While(
      "SELECT time, arrival, received FROM reports WHERE pattern = ?"
      " ORDER BY time, arrival LIMIT 1000",
      {pattern}, [&](const Row& row) {
        const bool is_wrong = row.Integer(0) < row.Integer(2) - kMaxDelayNanos;
        ends.first = std::min(ends.first, {row.Integer(is_wrong ? 2 : 0), row.Integer(1)});
        return is_wrong;
      }));
  TREEFALL_TRY(connection.ForEach(
      "SELECT time, arrival FROM reports WHERE pattern = ?"
      " ORDER BY time DESC, arrival DESC LIMIT 1",
      {pattern}, [&](const Row& row) { ends.newest = {row.Integer(0), row.Integer(1)}; }));
  return ends;
}

absl::StatusOr<PatternInventory> MeasurePatterns(Connection& connection, int64_t project) {
  PatternInventory inventory;
  TREEFALL_ASSIGN(inventory.last_arrival,
                  connection.IntegerOrZero("SELECT max(arrival) FROM reports"));
  std::vector<PatternEnds> ends;
  TREEFALL_TRY(connection.ForEach(
      "SELECT p.number, p.reports - removed - repeats, bytes, issue, head, stack_bytes"
      " FROM patterns p JOIN memberships ON pattern = p.number JOIN issues i ON i.number = issue"
      " WHERE p.reports > removed AND ? IN (-1, p.project) ORDER BY p.last_seen, newest, p.number",
      {project}, [&](const Row& row) -> absl::Status {
        if (inventory.patterns.empty() || inventory.patterns.back().number != row.Integer(0)) {
          const double bytes_per_report =
              static_cast<double>(row.Integer(2)) / static_cast<double>(row.Integer(1));
          inventory.patterns.push_back({row.Integer(0), row.Integer(1), 0,
                                        std::max(bytes_per_report, 1.0),
                                        kPatternBytes + static_cast<double>(row.Integer(5))});
          TREEFALL_ASSIGN(ends.emplace_back(), ReadPatternEnds(connection, row.Integer(0)));
        }
        std::vector<int64_t>& roots = inventory.patterns.back().merge_roots;
        if (roots.empty() || roots.back() != row.Integer(4)) roots.push_back(row.Integer(4));
        ends.back().issues.push_back(row.Integer(3));
        return absl::OkStatus();
      }));
  KeptReports kept;
  KeepFirstAndNewest(ends, kept);
  inventory.Keep(kept);
  return inventory;
}

}  // namespace

// The work of one sweep.
class Sweeper::Round final : public SpaceFreer {
 public:
  Round(Sweeper& sweeper, const SweepLimits& limits, SweepResult& result)
      : sweeper_(sweeper), database_(sweeper.database_), limits_(limits), result_(result) {}

  bool has_removed() const { return has_removed_; }

  absl::Status RemoveExpired() {
    if (limits_.received_before == INT64_MIN) return absl::OkStatus();
    TREEFALL_TRY(RemoveUploads(kAllProjects, UINT64_MAX).status());
    queued_.clear();
    TREEFALL_ASSIGN(const PatternInventory inventory,
                    database_.Read(MeasurePatterns, kAllProjects));
    // Receive times increase with arrival numbers, unless the daemon's clock was once ahead.
    const int64_t now = limits_.minutes_after + kMinutesKeptNanos;
    bool is_done = false;
    for (int64_t after = 0; !is_done;) {
      is_done = true;
      TREEFALL_TRY(database_.WithReader([&](Connection& reader) {
        return reader.While(
            "SELECT arrival, received FROM reports WHERE arrival > ? AND arrival <= ?"
            " ORDER BY arrival",
            {after, inventory.last_arrival}, [&](const Row& row) {
              after = row.Integer(0);
              if (inventory.kept_arrivals.contains(after)) return true;
              if (row.Integer(1) >= limits_.received_before)
                return row.Integer(1) > now + kMinuteNanos;
              is_done = QueueRemoval(after);
              return is_done;
            });
      }));
      TREEFALL_TRY(RemoveQueued(result_.expired_reports));
    }
    return absl::OkStatus();
  }

  absl::Status CollectGarbage() {
    has_removed_ = true;
    TREEFALL_TRY(
        database_.Repeat("DELETE FROM minutes WHERE (pattern, time) IN"
                         " (SELECT pattern, time FROM minutes WHERE time < ? LIMIT ?)",
                         limits_.minutes_after, 20'000));
    TREEFALL_TRY(ExpireTombstones(database_, limits_.ids_received_after));
    TREEFALL_TRY(LimitTombstones(database_, kAllProjects, limits_.max_id_bytes()));
    TREEFALL_TRY(CompactHostCounts(database_, kAllProjects, kMaxHostsKept));
    TREEFALL_TRY(CompactDropCounts(database_, limits_.max_loss_bytes()));
    TREEFALL_TRY(CollectWords(database_));
    TREEFALL_ASSIGN(sweeper_.leased_bytes_,
                    CollectSharedRows(database_, sweeper_.pins_, sweeper_.leases_));
    sweeper_.may_have_garbage_ = false;
    return absl::OkStatus();
  }

 private:
  absl::StatusOr<uint64_t> UsedBytes() override { return database_.UsedBytes(); }

  absl::StatusOr<ProjectSizes> MeasureProjects() override {
    return database_.Read(sqlite::MeasureProjects);
  }

  const ProjectSizes& leased_bytes() const override { return sweeper_.leased_bytes_; }

  absl::Status Collect() override {
    if (sweeper_.may_have_garbage_) return CollectGarbage();
    // Reports that are only counted add ids between sweeps.
    return LimitTombstones(database_, kAllProjects, limits_.max_id_bytes());
  }

  absl::StatusOr<bool> RemoveUploads(int64_t project, uint64_t max_bytes) {
    TREEFALL_ASSIGN(const auto removed,
                    RemoveStaleUploads(database_, project, limits_.received_before, max_bytes));
    result_.uploads.insert(result_.uploads.end(), removed.begin(), removed.end());
    if (!removed.empty()) sweeper_.may_have_garbage_ = true;
    return !removed.empty();
  }

  absl::StatusOr<bool> LimitUploads(const std::string& name, uint64_t max_bytes) override {
    TREEFALL_ASSIGN(const int64_t project, database_.Read(ProjectNumber, name));
    return RemoveUploads(project, max_bytes);
  }

  // Queues a report for removal. Returns whether the next step can take more.
  bool QueueRemoval(int64_t arrival) {
    queued_.push_back(arrival);
    return std::ssize(queued_) < database_.StepSize(step_size_);
  }

  absl::Status RemoveQueued(uint64_t& counter) {
    if (queued_.empty()) return absl::OkStatus();
    TREEFALL_TRY(database_.Step([&](Connection& writer) -> absl::Status {
      // Each step removes twice as many reports as arrived since the previous one, so that a burst
      // cannot outrun the sweep.
      TREEFALL_ASSIGN(const auto newest, writer.Integer("SELECT max(arrival) FROM reports"));
      const int64_t arrived = last_arrival_ ? newest.value_or(0) - *last_arrival_ : 0;
      step_size_ = std::clamp(2 * arrived, kMinReportsPerStep, kMaxReportsPerStep);
      last_arrival_ = newest;
      return RemoveReports(writer, queued_, limits_);
    }));
    counter += queued_.size();
    queued_.clear();
    has_removed_ = sweeper_.may_have_garbage_ = true;
    return absl::OkStatus();
  }

  absl::StatusOr<bool> Downsample(const std::string& name, double used, double excess,
                                  int pass) override {
    TREEFALL_ASSIGN(const int64_t project, database_.Read(ProjectNumber, name));
    TREEFALL_ASSIGN(const PatternInventory inventory, database_.Read(MeasurePatterns, project));
    const Downsampling plan = PlanDownsampling(inventory, used, excess, pass);
    if (!plan.cuts.empty()) result_.projects.insert(name);
    sweeper_.may_have_garbage_ = true;
    queued_.clear();
    for (Downsampling::Cut cut : plan.cuts) {
      for (bool is_full = true; is_full;) {
        is_full = false;
        TREEFALL_TRY(database_.WithReader([&](Connection& reader) {
          return reader.While(
              "SELECT arrival FROM reports WHERE pattern = ? ORDER BY time, arrival", {cut.pattern},
              [&](const Row& row) {
                const int64_t arrival = row.Integer(0);
                if (cut.reports == 0) return false;
                if (arrival > inventory.last_arrival || inventory.kept_arrivals.contains(arrival))
                  return true;
                --cut.reports;
                is_full = !QueueRemoval(arrival);
                return !is_full;
              });
        }));
        if (is_full) TREEFALL_TRY(RemoveQueued(result_.downsampled_reports));
      }
    }
    TREEFALL_TRY(RemoveQueued(result_.downsampled_reports));
    return plan.is_exhausted;
  }

  absl::Status DropHostsAndIds(const std::string& name, uint64_t max_id_bytes) override {
    TREEFALL_ASSIGN(const int64_t project, database_.Read(ProjectNumber, name));
    sweeper_.may_have_garbage_ = true;
    TREEFALL_TRY(CompactHostCounts(database_, project, 0));
    return LimitTombstones(database_, project, max_id_bytes);
  }

  absl::Status RemoveIssues(const std::string& name, double share) override {
    TREEFALL_ASSIGN(const int64_t project, database_.Read(ProjectNumber, name));
    TREEFALL_ASSIGN(const auto roots, database_.Read(ChooseRootsToRemove, project, share));
    sweeper_.may_have_garbage_ = true;
    TREEFALL_TRY(
        database_.StepThrough(roots, kIssuesPerStep, [&](Connection& writer, int64_t root) {
          return RemoveIssueAndReports(writer, root, limits_);
        }));
    result_.issues += roots.size();
    if (!roots.empty()) result_.projects.insert(name);
    return absl::OkStatus();
  }

  Sweeper& sweeper_;
  Database& database_;
  const SweepLimits limits_;
  SweepResult& result_;
  std::vector<int64_t> queued_;
  int64_t step_size_ = kMinReportsPerStep;
  std::optional<int64_t> last_arrival_;
  bool has_removed_ = false;
};

absl::Status Sweeper::Sweep(const Retention& retention, int64_t now, SweepResult& result) {
  const std::lock_guard lock(mutex_);
  const auto is_due = [&](SweepTimer& timer, int64_t minutes) {
    return timer.IsDue(retention, now, minutes * kMinuteNanos);
  };
  TREEFALL_TRY(database_.RunRemoval([&] { return PurgeProjects(database_); }));
  TREEFALL_ASSIGN(const RetentionUpgrade upgrade, database_.Read(ReadUpgrade));
  const SweepLimits limits(retention, upgrade, now);
  Round round(*this, limits, result);

  const bool should_rotate = is_due(lease_timer_, 1);
  if (should_rotate) leases_.Rotate();
  const auto run = [&](SweepTimer& timer, absl::Status (Round::*job)()) {
    return timer.RecordResult(database_.RunRemoval([&] { return (round.*job)(); }));
  };
  if (is_due(expiry_timer_, 10)) TREEFALL_TRY(run(expiry_timer_, &Round::RemoveExpired));
  if (is_due(collection_timer_, 60) || (should_rotate && !leased_bytes_.empty()))
    TREEFALL_TRY(run(collection_timer_, &Round::CollectGarbage));
  return database_.RunRemoval([&] {
    TREEFALL_TRY(FitUnderCap(limits.max_bytes, round));
    const bool is_over = database_.Load().bytes > limits.max_bytes;
    return round.has_removed() || is_over ? database_.Shrink() : absl::OkStatus();
  });
}

absl::Status Sweeper::DeleteProject(const std::string& name) {
  TREEFALL_ASSIGN(const bool was_there, database_.WriteAndReturn([&](Connection& writer) {
    return HideProject(writer, name);
  }));
  if (!was_there) return NoSuchProject(name);
  leases_.ClearFoundCache();
  const std::lock_guard lock(mutex_);
  return database_.RunRemoval([&] { return PurgeProjects(database_); });
}

}  // namespace treefall::sqlite
