#include "storage/clickhouse/leadership.h"

#include <algorithm>

#include "common/exceptions.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/schema.h"
#include "storage/model/cancellation.h"

namespace treefall::clickhouse {
namespace {

using std::chrono::seconds;

constexpr seconds kHeartbeatInterval(2);
// A leader's lease ends well before the others consider it dead. After a gap so long that they
// might have, a daemon starts again as the newest candidate.
constexpr seconds kLease(6), kMaxHeartbeatGap(8), kDeadAfter(10), kForgottenAfter(600);

}  // namespace

Leadership::~Leadership() {
  thread_ = {};
  if (jobs_.empty()) return;
  const auto resign = [&](Draft& draft) {
    for (const auto& [job, candidacy] : jobs_) draft.Erase<HeartbeatFact>(kGlobal, candidacy.key);
  };
  db_.facts.Change(resign).IgnoreError();
}

bool Leadership::IsLeader(const std::string& job) {
  const std::lock_guard lock(mutex_);
  const auto [candidacy, is_new] = jobs_.try_emplace(job);
  if (is_new) job_added_.notify_one();
  if (!thread_.joinable())
    thread_ = std::jthread([this](const std::stop_token& stop) { Run(stop); });
  return Clock::now() < candidacy->second.leads_until;
}

void Leadership::Resign(const std::string& job) {
  const std::lock_guard lock(mutex_);
  jobs_.erase(job);
}

void Leadership::Run(const std::stop_token& stop) {
  const CancellationScope scope([&] { return stop.stop_requested(); });
  std::unique_lock lock(mutex_);
  while (!stop.stop_requested()) {
    std::map<std::string, Candidacy> jobs = jobs_;
    lock.unlock();
    // Other users of the cluster report its errors.
    CatchExceptions([&] { return SendHeartbeats(jobs); }).IgnoreError();
    // Every daemon repairs a replica that lacks its tables, because there may be no leader.
    if (db_.cluster.TakeLacksTables())
      CatchExceptions([&] { return Migrate(db_.cluster, Migrations()); }).IgnoreError();
    lock.lock();
    for (const auto& [job, candidacy] : jobs) {
      if (jobs_.contains(job)) jobs_[job] = candidacy;
    }
    job_added_.wait_for(lock, stop, kHeartbeatInterval, [&] { return jobs_.size() > jobs.size(); });
  }
}

absl::Status Leadership::SendHeartbeats(std::map<std::string, Candidacy>& jobs) {
  const Clock::time_point start = Clock::now();
  TREEFALL_ASSIGN(Snapshot catalog, db_.facts.Recent());
  Draft draft(catalog);
  int64_t now = 0;
  for (auto& [job, candidacy] : jobs) {
    if (candidacy.key == 0 || start - candidacy.last_sent > kMaxHeartbeatGap) {
      draft.Erase<HeartbeatFact>(kGlobal, candidacy.key);
      candidacy = {.key = Random(), .last_sent = start};
    }
    if (const Entry* ours = catalog->EntryOf<HeartbeatFact>(kGlobal, candidacy.key))
      now = ours->last_second;
    HeartbeatFact heartbeat;
    heartbeat.set_job(job);
    heartbeat.set_since_second(candidacy.since_second);
    draft.Put(kGlobal, candidacy.key, std::move(heartbeat));
  }
  for (const auto& [key, heartbeat] : catalog->All<HeartbeatFact>()) {
    if (catalog->EntryOf<HeartbeatFact>(kGlobal, key)->last_second <
        now - kForgottenAfter.count()) {
      draft.Erase<HeartbeatFact>(kGlobal, key);
    }
  }
  TREEFALL_ASSIGN(catalog, db_.facts.Commit(draft));

  for (auto& [job, candidacy] : jobs) {
    const Entry* ours = catalog->EntryOf<HeartbeatFact>(kGlobal, candidacy.key);
    if (ours == nullptr || Clock::now() - candidacy.last_sent > kMaxHeartbeatGap) continue;
    candidacy.last_sent = start;
    now = ours->last_second;
    if (candidacy.since_second == 0) {
      // Another daemon may still start in the same second, so wait for the watermark to pass it.
      const int64_t since = ours->first_second;
      TREEFALL_ASSIGN(const int64_t watermark, db_.cluster.Watermark(since));
      if (watermark <= since) continue;
      TREEFALL_ASSIGN(catalog, db_.facts.Fresh());
      candidacy.since_second = since;
    }
    const auto is_ahead = [&](const auto& other) {
      const Entry& theirs = *catalog->EntryOf<HeartbeatFact>(kGlobal, other.first);
      const int64_t since = other.second->since_second();
      return other.second->job() == job && theirs.last_second >= now - kDeadAfter.count() &&
             std::pair(since != 0 ? since : theirs.first_second, other.first) <
                 std::pair(candidacy.since_second, candidacy.key);
    };
    candidacy.leads_until = std::ranges::any_of(catalog->All<HeartbeatFact>(), is_ahead)
                                ? Clock::time_point()
                                : start + kLease;
  }
  return absl::OkStatus();
}

}  // namespace treefall::clickhouse
