#include "storage/sqlite/retention/sweeper.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/responses.h"
#include "storage/model/time_ranges.h"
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

// Chooses the merge roots to remove, from the project that has the most issues.
absl::StatusOr<std::vector<uint64_t>> ChooseRootsToRemove(Connection& connection, double share) {
  TREEFALL_ASSIGN(const int64_t all, connection.IntegerOrZero("SELECT count(*) FROM issues"));
  std::map<uint64_t, uint64_t> newest;
  TREEFALL_TRY(connection.ForEach(
      "SELECT head, max(newest) FROM issues i JOIN memberships ON issue = i.number"
      " JOIN patterns p ON p.number = pattern WHERE i.project ="
      " (SELECT project FROM issues GROUP BY 1 ORDER BY count(*) DESC LIMIT 1) GROUP BY head",
      {}, [&](const Row& row) { newest[row.Integer(0)] = row.Integer(1); }));
  return ChooseQuietestIssues(newest, all, share);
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

absl::StatusOr<PatternInventory> MeasurePatterns(Connection& connection) {
  PatternInventory inventory;
  TREEFALL_ASSIGN(inventory.last_arrival,
                  connection.IntegerOrZero("SELECT max(arrival) FROM reports"));
  std::vector<PatternEnds> ends;
  TREEFALL_TRY(connection.ForEach(
      "SELECT p.number, p.reports - removed - repeats, bytes, issue, head, stack_bytes"
      " FROM patterns p JOIN memberships ON pattern = p.number JOIN issues i ON i.number = issue"
      " WHERE p.reports > removed ORDER BY p.last_seen, newest, p.number",
      {}, [&](const Row& row) -> absl::Status {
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
    TREEFALL_TRY(RemoveUploads(UINT64_MAX));
    TREEFALL_ASSIGN(const PatternInventory inventory, database_.Read(MeasurePatterns));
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
                         " (SELECT pattern, time FROM minutes WHERE time < ? LIMIT 20000)",
                         {limits_.minutes_after}));
    TREEFALL_TRY(CollectTombstones(database_, limits_.ids_received_after, limits_.max_id_bytes()));
    TREEFALL_TRY(CompactHostCounts(database_, kMaxHostsKept));
    TREEFALL_TRY(CompactDropCounts(database_, limits_.max_loss_bytes()));
    TREEFALL_TRY(CollectWords(database_));
    TREEFALL_ASSIGN(sweeper_.leased_bytes_,
                    CollectSharedRows(database_, sweeper_.pins_, sweeper_.leases_));
    sweeper_.may_have_garbage_ = false;
    return absl::OkStatus();
  }

 private:
  absl::StatusOr<double> UsedBytes() override {
    TREEFALL_ASSIGN(const uint64_t used, database_.UsedBytes());
    return static_cast<double>(used - std::min(used, sweeper_.leased_bytes_));
  }

  absl::Status RemoveUploads(uint64_t max_bytes) {
    TREEFALL_ASSIGN(const auto removed,
                    RemoveStaleUploads(database_, limits_.received_before, max_bytes));
    result_.uploads.insert(result_.uploads.end(), removed.begin(), removed.end());
    if (!removed.empty()) sweeper_.may_have_garbage_ = true;
    return absl::OkStatus();
  }

  absl::Status LimitUploads(uint64_t max_bytes) override {
    TREEFALL_TRY(RemoveUploads(max_bytes));
    return sweeper_.may_have_garbage_ ? CollectGarbage() : absl::OkStatus();
  }

  // Queues a report for removal. Returns whether the next step can take more.
  bool QueueRemoval(int64_t arrival) {
    queued_.push_back(arrival);
    return std::ssize(queued_) < step_size_;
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

  absl::StatusOr<bool> Downsample(double used, double excess, int pass) override {
    TREEFALL_ASSIGN(const PatternInventory inventory, database_.Read(MeasurePatterns));
    const Downsampling plan = PlanDownsampling(inventory, used, excess, pass);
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
    TREEFALL_TRY(CollectGarbage());
    return plan.is_exhausted;
  }

  absl::Status DropHostsAndIds(uint64_t max_id_bytes) override {
    TREEFALL_TRY(CompactHostCounts(database_, 0));
    TREEFALL_TRY(CollectTombstones(database_, limits_.ids_received_after, max_id_bytes));
    return CollectGarbage();
  }

  absl::Status RemoveIssues(double share) override {
    TREEFALL_ASSIGN(const std::vector<uint64_t> roots, database_.Read(ChooseRootsToRemove, share));
    for (size_t first = 0; first < roots.size(); first += kIssuesPerStep) {
      const auto batch =
          std::span(roots).subspan(first, std::min(kIssuesPerStep, roots.size() - first));
      TREEFALL_TRY(database_.Step([&](Connection& writer) {
        for (const uint64_t root : batch)
          TREEFALL_TRY(RemoveIssueAndReports(writer, Signed(root), limits_));
        return absl::OkStatus();
      }));
      result_.issues += batch.size();
    }
    return CollectGarbage();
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
  TREEFALL_TRY(PurgeProjects(database_));
  TREEFALL_ASSIGN(const RetentionUpgrade upgrade, database_.Read(ReadUpgrade));
  const SweepLimits limits(retention, upgrade, now);
  Round round(*this, limits, result);

  const bool should_rotate = is_due(lease_timer_, 1);
  if (should_rotate) leases_.Rotate();
  if (is_due(expiry_timer_, 10)) TREEFALL_TRY(round.RemoveExpired());
  if (is_due(collection_timer_, 60) || (should_rotate && leased_bytes_ > 0))
    TREEFALL_TRY(round.CollectGarbage());
  TREEFALL_TRY(FitUnderCap(limits.max_bytes, round));
  const bool is_over = database_.Load().bytes > limits.max_bytes;
  return round.has_removed() || is_over ? database_.Shrink() : absl::OkStatus();
}

absl::Status Sweeper::DeleteProject(const std::string& name) {
  TREEFALL_ASSIGN(const bool was_there, database_.WriteAndReturn([&](Connection& writer) {
    return HideProject(writer, name);
  }));
  if (!was_there) return NoSuchProject(name);
  leases_.ClearFoundCache();
  const std::lock_guard lock(mutex_);
  return PurgeProjects(database_);
}

}  // namespace treefall::sqlite
