#include "storage/sqlite/retention/sweeper.h"

#include <algorithm>

#include "storage/model/activity.h"
#include "storage/model/answers.h"
#include "storage/sqlite/retention/counts.h"
#include "storage/sqlite/retention/garbage.h"
#include "storage/sqlite/retention/purge.h"
#include "storage/sqlite/retention/removal.h"
#include "storage/sqlite/retention/stale_uploads.h"
#include "storage/sqlite/retention/survey.h"

namespace treefall::sqlite {

struct Bounds {
  int64_t received_before;  // INT64_MIN for no limit.
  uint64_t bytes;           // UINT64_MAX for no limit.
};

namespace {

constexpr int64_t kFewestInStep = 1000;
constexpr int64_t kMostInStep = 200'000;
constexpr size_t kIssuesInStep = 100;

absl::StatusOr<Bounds> BoundsOf(Connection& connection, const Retention& retention, int64_t now) {
  Bounds bounds{retention.max_age_nanos > 0 ? now - retention.max_age_nanos : INT64_MIN,
                retention.max_bytes > 0 ? retention.max_bytes : UINT64_MAX};
  TREEFALL_TRY(connection.ForEach("SELECT time, bytes FROM upgrade", {}, [&](const Row& row) {
    if (!retention.is_age_chosen && bounds.received_before < row.Integer(0)) {
      bounds.received_before = INT64_MIN;
    }
    if (!retention.is_size_chosen)
      bounds.bytes = std::max<uint64_t>(bounds.bytes, row.Integer(1) / 4 * 5);
    return absl::OkStatus();
  }));
  return bounds;
}

// The `share` of all issues whose newest report arrived longest ago, in the project that has the
// most.
absl::StatusOr<std::vector<int64_t>> StalestHeads(Connection& connection, double share) {
  TREEFALL_ASSIGN(const auto all, connection.Integer("SELECT count(*) FROM issues"));
  return connection.Integers(
      "SELECT head FROM issues i JOIN memberships ON issue = i.number"
      " JOIN patterns p ON p.number = pattern WHERE i.project ="
      " (SELECT project FROM issues GROUP BY 1 ORDER BY count(*) DESC LIMIT 1)"
      " GROUP BY head ORDER BY max(newest) LIMIT ?",
      {static_cast<int64_t>(1 + share * all.value_or(0))});
}

}  // namespace

// The work of one sweep.
class Sweeper::Round {
 public:
  Round(Sweeper& sweeper, const Bounds& bounds, const Memory& memory, Swept& swept)
      : sweeper_(sweeper),
        database_(sweeper.database_),
        bounds_(bounds),
        memory_(memory),
        swept_(swept) {}

  bool has_removed() const { return has_removed_; }

  absl::Status Age() {
    if (bounds_.received_before == INT64_MIN) return absl::OkStatus();
    TREEFALL_TRY(RemoveUploads(UINT64_MAX));
    TREEFALL_ASSIGN(const Survey survey, database_.Read(TakeSurvey));
    // Reports lie in order of arrival, unless the daemon's clock was once ahead.
    const int64_t now = memory_.minutes_after + kMinutesKeptNanos;
    bool is_done = false;
    for (int64_t after = 0; !is_done;) {
      is_done = true;
      TREEFALL_TRY(database_.WithReader([&](Connection& reader) {
        return reader.While(
            "SELECT arrival, received FROM reports WHERE arrival > ? AND arrival <= ? ORDER BY "
            "arrival",
            {after, survey.last_arrival}, [&](const Row& row) {
              after = row.Integer(0);
              if (survey.keepers.contains(after)) return true;
              if (row.Integer(1) >= bounds_.received_before)
                return row.Integer(1) > now + kMinuteNanos;
              is_done = Doom(after);
              return is_done;
            });
      }));
      TREEFALL_TRY(RemoveDoomed(swept_.aged_reports));
    }
    return absl::OkStatus();
  }

  absl::Status Collect() {
    has_removed_ = true;
    TREEFALL_TRY(
        database_.Repeat("DELETE FROM minutes WHERE (pattern, time) IN"
                         " (SELECT pattern, time FROM minutes WHERE time < ? LIMIT 20000)",
                         {memory_.minutes_after}));
    TREEFALL_TRY(CollectTombstones(database_, memory_.ids_received_after, bounds_.bytes / 3));
    TREEFALL_TRY(FoldHosts(database_, kHostsKept));
    TREEFALL_TRY(FoldLosses(database_, bounds_.bytes / 20));
    TREEFALL_TRY(CollectWords(database_));
    TREEFALL_ASSIGN(sweeper_.leased_bytes_,
                    CollectShared(database_, sweeper_.pins_, sweeper_.leases_));
    sweeper_.may_have_garbage_ = false;
    return absl::OkStatus();
  }

  // Down to nine tenths of the cap, so that it is not due again at once. It stops where reports
  // arrive as fast as they go, and the next sweep goes on.
  absl::Status Fit() {
    constexpr int kMostPasses = 8;
    const auto cap = static_cast<double>(bounds_.bytes);
    TREEFALL_ASSIGN(double used, UsedBytes());
    if (used <= cap) return absl::OkStatus();
    TREEFALL_TRY(RemoveUploads(bounds_.bytes / 2));
    // No report should go for the sake of a file that is about to.
    if (sweeper_.may_have_garbage_) TREEFALL_TRY(Collect());
    for (int pass = 0; pass < kMostPasses; ++pass) {
      TREEFALL_ASSIGN(used, UsedBytes());
      if (used <= 0.95 * cap) break;
      TREEFALL_ASSIGN(const bool is_exhausted, Thin(used, used - 0.9 * cap, pass));
      TREEFALL_TRY(Collect());
      if (!is_exhausted) continue;
      TREEFALL_ASSIGN(used, UsedBytes());
      if (used <= cap) break;
      TREEFALL_TRY(Squeeze(cap));
    }
    return absl::OkStatus();
  }

 private:
  absl::StatusOr<double> UsedBytes() {
    TREEFALL_ASSIGN(const uint64_t used, database_.UsedBytes());
    return static_cast<double>(used - std::min(used, sweeper_.leased_bytes_));
  }

  absl::Status RemoveUploads(uint64_t most_bytes) {
    TREEFALL_ASSIGN(const auto removed,
                    RemoveStaleUploads(database_, bounds_.received_before, most_bytes));
    swept_.uploads.insert(swept_.uploads.end(), removed.begin(), removed.end());
    if (!removed.empty()) sweeper_.may_have_garbage_ = true;
    return absl::OkStatus();
  }

  // Returns whether the next step has room for more.
  bool Doom(int64_t arrival) {
    doomed_.push_back(arrival);
    return std::ssize(doomed_) < step_;
  }

  absl::Status RemoveDoomed(uint64_t& counter) {
    if (doomed_.empty()) return absl::OkStatus();
    TREEFALL_TRY(database_.Step([&](Connection& writer) -> absl::Status {
      // A step takes twice what came since the last, so that no storm outruns the sweep.
      TREEFALL_ASSIGN(const auto newest, writer.Integer("SELECT max(arrival) FROM reports"));
      const int64_t arrived = last_arrival_ ? newest.value_or(0) - *last_arrival_ : 0;
      step_ = std::clamp(2 * arrived, kFewestInStep, kMostInStep);
      last_arrival_ = newest;
      return RemoveReports(writer, doomed_, memory_);
    }));
    counter += doomed_.size();
    doomed_.clear();
    has_removed_ = sweeper_.may_have_garbage_ = true;
    return absl::OkStatus();
  }

  // Returns Thinning::is_exhausted.
  absl::StatusOr<bool> Thin(double used, double excess, int pass) {
    TREEFALL_ASSIGN(const Survey survey, database_.Read(TakeSurvey));
    const Thinning thinning = PlanThinning(survey, used, excess, pass);
    for (Thinning::Cut cut : thinning.cuts) {
      for (bool is_full = true; is_full;) {
        is_full = false;
        TREEFALL_TRY(database_.WithReader([&](Connection& reader) {
          return reader.While(
              "SELECT arrival FROM reports WHERE pattern = ? ORDER BY time, arrival", {cut.pattern},
              [&](const Row& row) {
                const int64_t arrival = row.Integer(0);
                if (cut.reports == 0) return false;
                if (arrival > survey.last_arrival || survey.keepers.contains(arrival)) return true;
                --cut.reports;
                is_full = !Doom(arrival);
                return !is_full;
              });
        }));
        if (is_full) TREEFALL_TRY(RemoveDoomed(swept_.thinned_reports));
      }
    }
    TREEFALL_TRY(RemoveDoomed(swept_.thinned_reports));
    return thinning.is_exhausted;
  }

  // For when thinning has no more to give. Whole issues go only if nothing less will do.
  absl::Status Squeeze(double cap) {
    TREEFALL_TRY(FoldHosts(database_, 0));
    TREEFALL_TRY(CollectTombstones(database_, memory_.ids_received_after, bounds_.bytes / 10));
    TREEFALL_TRY(Collect());
    TREEFALL_ASSIGN(const double used, UsedBytes());
    if (used <= cap) return absl::OkStatus();
    TREEFALL_TRY(ForgetIssues((used - 0.9 * cap) / used));
    return Collect();
  }

  absl::Status ForgetIssues(double share) {
    TREEFALL_ASSIGN(const std::vector<int64_t> heads, database_.Read(StalestHeads, share));
    for (size_t first = 0; first < heads.size(); first += kIssuesInStep) {
      const auto some =
          std::span(heads).subspan(first, std::min(kIssuesInStep, heads.size() - first));
      TREEFALL_TRY(database_.Step([&](Connection& writer) {
        for (const int64_t head : some) TREEFALL_TRY(ForgetIssue(writer, head, memory_));
        return absl::OkStatus();
      }));
      swept_.issues += some.size();
    }
    return absl::OkStatus();
  }

  Sweeper& sweeper_;
  Database& database_;
  const Bounds bounds_;
  const Memory memory_;
  Swept& swept_;
  std::vector<int64_t> doomed_;
  int64_t step_ = kFewestInStep;
  std::optional<int64_t> last_arrival_;
  bool has_removed_ = false;
};

absl::Status Sweeper::Sweep(const Retention& retention, int64_t now, Swept& swept) {
  const std::lock_guard lock(mutex_);
  const auto is_due = [&](SweepTimer& timer, int64_t minutes) {
    return timer.IsDue(retention, now, minutes * kMinuteNanos);
  };
  TREEFALL_TRY(PurgeProjects(database_));
  TREEFALL_ASSIGN(const Bounds bounds, database_.Read(BoundsOf, retention, now));
  Round round(*this, bounds, {now - retention.resend_window_nanos, now - kMinutesKeptNanos}, swept);

  const bool has_turned = is_due(leasing_, 1);
  if (has_turned) leases_.Turn();
  if (is_due(ageing_, 10)) TREEFALL_TRY(round.Age());
  if (is_due(collecting_, 60) || (has_turned && leased_bytes_ > 0)) TREEFALL_TRY(round.Collect());
  TREEFALL_TRY(round.Fit());
  const bool is_over = database_.Load().bytes > bounds.bytes;
  return round.has_removed() || is_over ? database_.Shrink() : absl::OkStatus();
}

absl::Status Sweeper::DeleteProject(const std::string& name) {
  bool was_there = false;
  TREEFALL_TRY(database_.Write(0, [&](Connection& writer) -> absl::Status {
    TREEFALL_ASSIGN(was_there, HideProject(writer, name));
    return absl::OkStatus();
  }));
  if (!was_there) return NoSuchProject(name);
  leases_.ForgetFound();
  const std::lock_guard lock(mutex_);
  return PurgeProjects(database_);
}

}  // namespace treefall::sqlite
