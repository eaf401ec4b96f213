// The counters and histograms that /metrics serves.
#pragma once

#include <array>
#include <atomic>
#include <cstdint>
#include <optional>
#include <string>

#include "common/exceptions.h"
#include "daemon/service/monitoring/alert_statuses.h"
#include "storage/model/summaries.h"

namespace treefall {

// Thread-safe. It writes Prometheus's text format itself, because Debian's package of
// prometheus-cpp installs and starts a web server.
struct Metrics {
  using Counter = std::atomic<uint64_t>;

  class Histogram {
   public:
    void Observe(double seconds);
    void Write(const char* name, std::string& out) const;

   private:
    static constexpr std::array kBounds = {0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05,
                                           0.1,    0.25,  0.5,    1.0,   2.5,  10.0};
    std::array<Counter, kBounds.size() + 1> counts_{};
    std::atomic<double> sum_ = 0;
  };

  // Values that the store could not provide are left out.
  std::string Text(const StoreLoad& load, std::optional<uint64_t> dropped_reports) const;

  Counter stored = 0, duplicate = 0, invalid = 0, needs_source = 0;
  Counter repeats_counted = 0, analyses_postponed = 0;
  Counter& handler_exceptions = caught_exceptions;
  Counter requests_accepted = 0, requests_invalid = 0, requests_unavailable = 0;
  Counter requests_busy = 0, requests_over_quota = 0, access_refused = 0;
  Counter removed_for_age = 0, removed_for_size = 0, issues_removed = 0;
  Counter sentry_skipped = 0, otlp_skipped = 0;
  Counter alerts_sent = 0, alerts_retried = 0, alerts_abandoned = 0;
  AlertStatuses alerts;
  Histogram ingest, commit;
};

}  // namespace treefall
