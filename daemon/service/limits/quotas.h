#pragma once

#include <cstdint>
#include <map>
#include <mutex>
#include <string>

#include "absl/status/statusor.h"

namespace treefall {

struct Rate {
  double reports = 0;  // 0 for no limit.
  int seconds = 1;
};

// By project. The empty name has the rate of each that is not named.
using Rates = std::map<std::string, Rate>;

// How many reports each project may still send. It may save up one period's, or ten seconds' if
// that is more, since couriers come back up to five seconds later. Any thread may use it.
class Quotas {
 public:
  explicit Quotas(Rates rates) : rates_(std::move(rates)) {}

  // How many of `wanted` may pass; Busy if none may. With `is_whole`, all do if any does, and the
  // project then waits the longer. `now` is in seconds, and never goes back.
  absl::StatusOr<uint64_t> Take(const std::string& project, uint64_t wanted, bool is_whole,
                                double now);

  // For those that were not stored after all.
  void Refund(const std::string& project, uint64_t reports);

 private:
  struct Bucket {
    double reports;
    double at;
  };

  const Rates rates_;
  std::mutex mutex_;
  std::map<std::string, Bucket> buckets_;
};

}  // namespace treefall
