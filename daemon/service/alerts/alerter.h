// Runs the alert rules: finds the events that trigger each one. rule_state.h throttles the events
// into messages, and delivery.h sends the messages.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/config/alert_rules.h"
#include "daemon/service/monitoring/metrics.h"
#include "storage/store.h"

namespace treefall::alerts {

// Sends alerts until it is destroyed. Each rule has its own thread that polls the store, so a slow
// receiver delays neither ingest nor another rule.
class Alerter {
 public:
  // A new rule ignores past events. `store` and `metrics` must outlive the result.
  static absl::StatusOr<std::unique_ptr<Alerter>> Create(
      const std::vector<Rule>& rules, StoreParts<QueryStore, RecordStore, Coordinator> store,
      Metrics& metrics);
  ~Alerter();

  // `base_url` is the dashboard's URL, for links.
  void Start(const std::string& base_url);

 private:
  class Worker;
  Alerter();

  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace treefall::alerts
