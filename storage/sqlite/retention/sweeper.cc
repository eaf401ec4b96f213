#include "storage/sqlite/retention/sweeper.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/model/activity.h"
#include "storage/model/answers.h"
#include "storage/sqlite/retention/steps.h"

namespace treefall::sqlite {
namespace {

constexpr int64_t kFewestInStep = 1000;
constexpr int64_t kMostInStep = 200'000;
constexpr size_t kIssuesInStep = 100;

absl::StatusOr<RetentionUpgrade> ReadUpgrade(Connection& connection) {
  RetentionUpgrade upgrade;
  TREEFALL_TRY(connection.ForEach("SELECT time, bytes FROM upgrade", {}, [&](const Row& row) {
    upgrade = {row.Integer(0), static_cast<uint64_t>(row.Integer(1))};
    return absl::OkStatus();
  }));
  return upgrade;
}

absl::StatusOr<std::vector<uint64_t>> QuietestRoots(Connection& connection, double share) {
  TREEFALL_ASSIGN(const auto all, connection.Integer("SELECT count(*) FROM issues"));
  std::map<uint64_t, uint64_t> newest;
  TREEFALL_TRY(connection.ForEach(
      "SELECT head, max(newest) FROM issues i JOIN memberships ON issue = i.number"
      " JOIN patterns p ON p.number = pattern WHERE i.project ="
      " (SELECT project FROM issues GROUP BY 1 ORDER BY count(*) DESC LIMIT 1) GROUP BY head",
      {}, [&](const Row& row) {
        newest[row.Integer(0)] = row.Integer(1);
        return absl::OkStatus();
      }));
  return ChooseQuietestIssues(newest, all.value_or(0), share);
}

// The first report is chosen by its time, unless the sender's clock was wrong, and then by arrival.
absl::StatusOr<PatternEnds> EndsOf(Connection& connection, int64_t pattern) {
  PatternEnds ends{static_cast<uint64_t>(pattern), {INT64_MAX, 0}};
  TREEFALL_TRY(connection.While(
      "SELECT time, arrival, received FROM reports WHERE pattern = ?"
      " ORDER BY time, arrival LIMIT 1000",
      {pattern}, [&](const Row& row) {
        const bool is_wrong = row.Integer(0) < row.Integer(2) - kLongestDelayNanos;
        ends.first = std::min(ends.first, {row.Integer(is_wrong ? 2 : 0), row.Integer(1)});
        return is_wrong;
      }));
  TREEFALL_TRY(
      connection.ForEach("SELECT time, arrival FROM reports WHERE pattern = ? ORDER BY time DESC, "
                         "arrival DESC LIMIT 1",
                         {pattern}, [&](const Row& row) {
                           ends.newest = {row.Integer(0), row.Integer(1)};
                           return absl::OkStatus();
                         }));
  return ends;
}

absl::StatusOr<Survey> TakeSurvey(Connection& connection) {
  Survey survey;
  TREEFALL_ASSIGN(const auto last, connection.Integer("SELECT max(arrival) FROM reports"));
  survey.last_arrival = last.value_or(0);
  std::vector<PatternEnds> ends;
  TREEFALL_TRY(connection.ForEach(
      "SELECT p.number, p.reports - removed, bytes, issue, head, stack_bytes FROM patterns p"
      " JOIN memberships ON pattern = p.number JOIN issues i ON i.number = issue"
      " WHERE p.reports > removed ORDER BY p.last_seen, newest, p.number",
      {}, [&](const Row& row) -> absl::Status {
        if (survey.patterns.empty() || survey.patterns.back().number != row.Integer(0)) {
          const double each =
              static_cast<double>(row.Integer(2)) / static_cast<double>(row.Integer(1));
          survey.patterns.push_back({row.Integer(0), row.Integer(1), 0, std::max(each, 1.0),
                                     kPatternBytes + static_cast<double>(row.Integer(5))});
          TREEFALL_ASSIGN(ends.emplace_back(), EndsOf(connection, row.Integer(0)));
        }
        std::vector<int64_t>& heads = survey.patterns.back().heads;
        if (heads.empty() || heads.back() != row.Integer(4)) heads.push_back(row.Integer(4));
        ends.back().issues.push_back(row.Integer(3));
        return absl::OkStatus();
      }));
  KeptReports kept;
  KeepFirstAndNewest(ends, kept);
  survey.Keep(kept);
  return survey;
}

}  // namespace

// The work of one sweep.
class Sweeper::Round final : public SpaceFreer {
 public:
  Round(Sweeper& sweeper, const SweepLimits& limits, Swept& swept)
      : sweeper_(sweeper), database_(sweeper.database_), limits_(limits), swept_(swept) {}

  bool has_removed() const { return has_removed_; }

  absl::Status Age() {
    if (limits_.received_before == INT64_MIN) return absl::OkStatus();
    TREEFALL_TRY(RemoveUploads(UINT64_MAX));
    TREEFALL_ASSIGN(const Survey survey, database_.Read(TakeSurvey));
    // Reports lie in order of arrival, unless the daemon's clock was once ahead.
    const int64_t now = limits_.minutes_after + kMinutesKeptNanos;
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
              if (row.Integer(1) >= limits_.received_before)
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
                         {limits_.minutes_after}));
    TREEFALL_TRY(CollectTombstones(database_, limits_.ids_received_after, limits_.max_id_bytes()));
    TREEFALL_TRY(FoldHosts(database_, kHostsKept));
    TREEFALL_TRY(FoldLosses(database_, limits_.max_loss_bytes()));
    TREEFALL_TRY(CollectWords(database_));
    TREEFALL_ASSIGN(sweeper_.leased_bytes_,
                    CollectShared(database_, sweeper_.pins_, sweeper_.leases_));
    sweeper_.may_have_garbage_ = false;
    return absl::OkStatus();
  }

 private:
  absl::StatusOr<double> UsedBytes() override {
    TREEFALL_ASSIGN(const uint64_t used, database_.UsedBytes());
    return static_cast<double>(used - std::min(used, sweeper_.leased_bytes_));
  }

  absl::Status RemoveUploads(uint64_t most_bytes) {
    TREEFALL_ASSIGN(const auto removed,
                    RemoveStaleUploads(database_, limits_.received_before, most_bytes));
    swept_.uploads.insert(swept_.uploads.end(), removed.begin(), removed.end());
    if (!removed.empty()) sweeper_.may_have_garbage_ = true;
    return absl::OkStatus();
  }

  absl::Status LimitUploads(uint64_t max_bytes) override {
    TREEFALL_TRY(RemoveUploads(max_bytes));
    return sweeper_.may_have_garbage_ ? Collect() : absl::OkStatus();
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
      return RemoveReports(writer, doomed_, limits_);
    }));
    counter += doomed_.size();
    doomed_.clear();
    has_removed_ = sweeper_.may_have_garbage_ = true;
    return absl::OkStatus();
  }

  absl::StatusOr<bool> Downsample(double used, double excess, int pass) override {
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
    TREEFALL_TRY(Collect());
    return thinning.is_exhausted;
  }

  absl::Status DropHostsAndIds(uint64_t max_id_bytes) override {
    TREEFALL_TRY(FoldHosts(database_, 0));
    TREEFALL_TRY(CollectTombstones(database_, limits_.ids_received_after, max_id_bytes));
    return Collect();
  }

  absl::Status RemoveIssues(double share) override {
    TREEFALL_ASSIGN(const std::vector<uint64_t> heads, database_.Read(QuietestRoots, share));
    for (size_t first = 0; first < heads.size(); first += kIssuesInStep) {
      const auto some =
          std::span(heads).subspan(first, std::min(kIssuesInStep, heads.size() - first));
      TREEFALL_TRY(database_.Step([&](Connection& writer) {
        for (const uint64_t head : some) TREEFALL_TRY(ForgetIssue(writer, Signed(head), limits_));
        return absl::OkStatus();
      }));
      swept_.issues += some.size();
    }
    return Collect();
  }

  Sweeper& sweeper_;
  Database& database_;
  const SweepLimits limits_;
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
  TREEFALL_ASSIGN(const RetentionUpgrade upgrade, database_.Read(ReadUpgrade));
  const SweepLimits limits(retention, upgrade, now);
  Round round(*this, limits, swept);

  const bool has_turned = is_due(leasing_, 1);
  if (has_turned) leases_.Turn();
  if (is_due(ageing_, 10)) TREEFALL_TRY(round.Age());
  if (is_due(collecting_, 60) || (has_turned && leased_bytes_ > 0)) TREEFALL_TRY(round.Collect());
  TREEFALL_TRY(FitUnderCap(limits.max_bytes, round));
  const bool is_over = database_.Load().bytes > limits.max_bytes;
  return round.has_removed() || is_over ? database_.Shrink() : absl::OkStatus();
}

absl::Status Sweeper::DeleteProject(const std::string& name) {
  TREEFALL_ASSIGN(const bool was_there, database_.WriteAndReturn([&](Connection& writer) {
    return HideProject(writer, name);
  }));
  if (!was_there) return NoSuchProject(name);
  leases_.ForgetFound();
  const std::lock_guard lock(mutex_);
  return PurgeProjects(database_);
}

}  // namespace treefall::sqlite
