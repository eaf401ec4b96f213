// What a Store is told of tokens, and of how much to keep.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "treefall/v1/admin.pb.h"

namespace treefall {

struct TokenRecord {
  v1::Token token;
  // SHA-256 of its secret, and of the cookie that stands for it in a browser.
  std::string hash;
  std::string cookie_hash;
  bool is_revoked = false;
};

// docs/reference/retention.md has the rules.
struct Retention {
  static constexpr int64_t kDayNanos = int64_t{86'400} * 1'000'000'000;

  // 0 is no limit.
  int64_t max_age_nanos = 90 * kDayNanos;
  uint64_t max_bytes = uint64_t{10} << 30;
  // For how long after it arrived a removed report is still a duplicate.
  int64_t resend_window_nanos = kDayNanos;
  // A limit that nobody chose spares what a store had before it knew of limits.
  bool is_age_chosen = false;
  bool is_size_chosen = false;
};

// What one sweep removed.
struct Swept {
  // A release's files, or a debug file.
  struct Upload {
    std::string project;
    std::string name;  // The release, or the build id.
    bool is_release;
    bool had_reports;
  };

  uint64_t aged_reports = 0;
  uint64_t thinned_reports = 0;
  uint64_t issues = 0;
  std::vector<Upload> uploads;
};

}  // namespace treefall
