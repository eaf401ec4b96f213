#include "daemon/service/limits/quotas.h"

#include <algorithm>
#include <cmath>

#include "absl/container/flat_hash_map.h"
#include "absl/hash/hash.h"
#include "absl/strings/str_cat.h"
#include "daemon/service/limits/errors.h"

namespace treefall {

class TokenBucket {
 public:
  // A new bucket fills up at its first call.
  void Refill(double capacity, double per_second, double seconds) {
    per_second_ = per_second;
    tokens_ = std::min(capacity, tokens_ + seconds * per_second);
  }

  bool has_token() const { return tokens_ >= 1; }
  double wait_seconds() const { return (1 - tokens_) / per_second_; }

  bool Take(bool may_borrow = false) {
    if (!has_token() && !may_borrow) return false;
    --tokens_;
    return true;
  }
  void Refund() { ++tokens_; }

 private:
  double tokens_ = INFINITY;
  double per_second_ = 1;
};

// The pattern of the last report that was stored of each failure. A failure is forgotten after 30
// to 60 minutes, or sooner if there are thousands.
class RecentFailures {
 public:
  void Age(double seconds) {
    constexpr double kPeriodSeconds = 1800;
    age_seconds_ += seconds;
    if (age_seconds_ >= 2 * kPeriodSeconds) newer_.clear();
    if (age_seconds_ >= kPeriodSeconds) Rotate();
  }

  // Returns 0 for a failure that was not stored lately.
  ContentId Find(uint64_t failure) const {
    for (const auto* patterns : {&newer_, &older_}) {
      if (const auto found = patterns->find(failure); found != patterns->end())
        return found->second;
    }
    return 0;
  }

  void Set(uint64_t failure, ContentId pattern) {
    constexpr size_t kMaxFailures = 10'000;
    if (newer_.size() == kMaxFailures) Rotate();
    newer_[failure] = pattern;
  }

 private:
  void Rotate() {
    older_ = std::exchange(newer_, {});
    age_seconds_ = 0;
  }

  absl::flat_hash_map<uint64_t, ContentId> newer_, older_;
  double age_seconds_ = 0;
};

struct ProjectQuota {
  void Refill(const Rate& new_rate, double now) {
    // A bucket holds at least this many seconds' worth, because a courier may back off for five.
    constexpr int kBurstSeconds = 10;
    // Each reserve is a share of the quota, plus a part that does not depend on the quota.
    constexpr double kReserveShare = 0.1, kReserveReports = 10;
    constexpr double kRareFailuresPerSecond = 1.0 / 60, kCountsPerSecond = 1.0 / 5;
    constexpr double kAnalysesPerReport = 10, kMinAnalysesPerSecond = 1000;

    rate = new_rate;
    const double seconds = std::max(now - updated_at, 0.0);
    updated_at += seconds;
    const double per_second = rate.reports / rate.seconds;
    const double capacity =
        rate.seconds < kBurstSeconds ? per_second * kBurstSeconds : rate.reports;
    reports.Refill(capacity, per_second, seconds);
    const double reserve = kReserveShare * capacity + kReserveReports;
    rare_failures.Refill(reserve, kReserveShare * per_second + kRareFailuresPerSecond, seconds);
    counts.Refill(reserve, kReserveShare * per_second + kCountsPerSecond, seconds);
    const double work = std::max(kAnalysesPerReport * per_second, kMinAnalysesPerSecond);
    for (TokenBucket* bucket : {&analyses_to_hold, &analyses_to_count})
      bucket->Refill(work * kBurstSeconds, work, seconds);
    recent.Age(seconds);
  }

  std::mutex mutex;
  Rate rate;
  double updated_at = 0;
  TokenBucket reports, rare_failures, counts;
  // These limit the work on reports that are over the quota. There are two, so that the resends of
  // agents cannot use up what Sentry's SDKs need.
  TokenBucket analyses_to_hold, analyses_to_count;
  RecentFailures recent;
};

namespace {

// Patterns with the same result can stand for each other in ReportRecord::counted_under.
uint64_t FailureOf(const PatternRecord& pattern) {
  uint64_t hash =
      absl::HashOf(pattern.service, pattern.release, pattern.environment, pattern.level);
  for (const IssueRecord& issue : pattern.issues) hash = absl::HashOf(hash, issue.id, issue.leaves);
  return hash;
}

}  // namespace

bool QuotaCheck::MayAnalyse() {
  // A courier puts new failures first, so the start of its request is always analysed.
  constexpr int kMinAnalysed = 16;
  if (quota_ == nullptr || may_borrow_ || (can_resend_ && analysed_++ < kMinAnalysed)) return true;
  const std::lock_guard lock(quota_->mutex);
  TokenBucket& work = can_resend_ ? quota_->analyses_to_hold : quota_->analyses_to_count;
  if (quota_->reports.has_token() || work.Take()) return true;
  Refuse(work.wait_seconds());
  return false;
}

std::optional<QuotaCheck::Permit> QuotaCheck::Admit(const PatternRecord& pattern,
                                                    bool has_repeats) {
  if (quota_ == nullptr) return Permit();
  Permit permit{FailureOf(pattern), pattern.id};
  ProjectQuota& quota = *quota_;
  const std::lock_guard lock(quota.mutex);
  const ContentId recent = quota.recent.Find(permit.failure);
  if (!can_resend_ && recent != 0 && !quota.reports.has_token()) {
    permit.counted_under = recent;
    return permit;
  }
  if (quota.reports.Take(may_borrow_)) {
    permit.bucket = Bucket::kQuota;
  } else if (recent == 0 && quota.rare_failures.Take()) {
    permit.bucket = Bucket::kRareFailures;
  } else if (has_repeats && quota.counts.Take()) {
    permit.bucket = Bucket::kCounts;
  } else {
    Refuse(std::min({quota.reports.wait_seconds(),
                     recent == 0 ? quota.rare_failures.wait_seconds() : HUGE_VAL,
                     has_repeats ? quota.counts.wait_seconds() : HUGE_VAL}));
    return std::nullopt;
  }
  quota.recent.Set(permit.failure, permit.pattern);
  return permit;
}

void QuotaCheck::OnDuplicate(const Permit& permit) {
  if (quota_ == nullptr || permit.counted_under != 0) return;
  const std::lock_guard lock(quota_->mutex);
  (permit.bucket == Bucket::kQuota          ? quota_->reports
   : permit.bucket == Bucket::kRareFailures ? quota_->rare_failures
                                            : quota_->counts)
      .Refund();
}

void QuotaCheck::OnFailure(const Permit& permit) {
  if (quota_ == nullptr || permit.counted_under != 0) return;
  OnDuplicate(permit);
  const std::lock_guard lock(quota_->mutex);
  quota_->recent.Set(permit.failure, 0);
}

void QuotaCheck::OnKept(const Permit& permit) {
  const std::lock_guard lock(quota_->mutex);
  quota_->recent.Set(permit.failure, permit.pattern);
}

void QuotaCheck::Refuse(double wait_seconds) {
  wait_seconds_ = refused_++ == 0 ? wait_seconds : std::min(wait_seconds_, wait_seconds);
}

absl::Status QuotaCheck::Error() const {
  const std::lock_guard lock(quota_->mutex);
  return OverQuotaError(absl::StrCat("project ", project_, " is over its quota of ",
                                     static_cast<int64_t>(quota_->rate.reports), " reports in ",
                                     quota_->rate.seconds, " s; send them again later"),
                        static_cast<int>(std::clamp(std::ceil(wait_seconds_), 1.0, 1e6)));
}

void Quotas::SetRates(Rates rates) {
  const std::lock_guard lock(mutex_);
  rates_ = std::move(rates);
}

QuotaCheck Quotas::Start(const std::string& project, bool can_resend, double now) {
  QuotaCheck check;
  const std::lock_guard lock(mutex_);
  const auto rate = rates_.find(rates_.contains(project) ? project : "");
  if (rate == rates_.end() || rate->second.reports == 0) return check;
  std::shared_ptr<ProjectQuota>& quota = projects_[project];
  if (quota == nullptr) quota = std::make_shared<ProjectQuota>();
  const std::lock_guard quota_lock(quota->mutex);
  quota->Refill(rate->second, now);
  check.quota_ = quota;
  check.project_ = project;
  check.can_resend_ = can_resend;
  // Such a request is accepted whole, and the project pays back the excess by waiting longer.
  check.may_borrow_ = !can_resend && quota->reports.has_token();
  return check;
}

}  // namespace treefall
