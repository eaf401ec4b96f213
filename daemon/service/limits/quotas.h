// Limits the rate of reports of each project. docs/reference/limits.md has the rules.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include "absl/status/status.h"
#include "storage/model/records.h"

namespace treefall {

struct Rate {
  double reports = 0;  // 0 for no limit.
  int seconds = 1;
};

// Keyed by project. The entry with the empty name is the default.
using Rates = std::map<std::string, Rate>;

// The token buckets of one project, and the failures that it has stored lately.
struct ProjectQuota;

// Decides on the reports of one request. Not thread-safe, but several may exist for one project.
class QuotaCheck {
 public:
  // The bucket that paid for a report.
  enum class Bucket {
    kQuota,
    kRareFailures,  // For a failure that has not been stored lately.
    kCounts,        // For a report that has repeats.
  };

  // The permission to store one report, or to count it.
  struct Permit {
    uint64_t failure = 0;
    ContentId pattern = 0;
    Bucket bucket = Bucket::kQuota;
    ContentId counted_under = 0;  // For the ReportRecord. If it is set, no bucket paid.
  };

  // Whether the next report may be analysed, to find out which failure it is.
  bool MayAnalyse();
  // Returns nothing if the sender must send the report again later.
  std::optional<Permit> Admit(const PatternRecord& pattern, bool has_repeats);

  // Call one of these for a permit whose report was a duplicate, could not be stored, or was kept
  // although it was only to be counted.
  void OnDuplicate(const Permit& permit);
  void OnFailure(const Permit& permit);
  void OnKept(const Permit& permit);

  // How many reports were refused, and the OverQuotaError for them.
  int refused() const { return refused_; }
  absl::Status Error() const;

 private:
  friend class Quotas;

  void Refuse(double wait_seconds);

  std::shared_ptr<ProjectQuota> quota_;  // Null if the project has no limit.
  std::string project_;
  bool can_resend_ = true;
  bool may_borrow_ = false;
  int analysed_ = 0, refused_ = 0;
  double wait_seconds_ = 0;
};

// Thread-safe.
class Quotas {
 public:
  explicit Quotas(Rates rates) : rates_(std::move(rates)) {}

  // Replaces the rates. Each project keeps the tokens that it has, up to its new capacity.
  void SetRates(Rates rates);

  // Starts a request. Over the quota, repeats are refused if the sender `can_resend` part of a
  // request, and are otherwise counted. `now` is monotonic time in seconds.
  QuotaCheck Start(const std::string& project, bool can_resend, double now);

 private:
  std::mutex mutex_;
  Rates rates_;
  std::map<std::string, std::shared_ptr<ProjectQuota>> projects_;
};

}  // namespace treefall
