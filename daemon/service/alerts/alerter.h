// Runs the alert rules. triggers.h finds a rule's events, rule_state.h throttles them into
// messages, delivery.h sends a message, and outbox.h records what became of it.
#pragma once

#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/config/alert_rules.h"
#include "daemon/service/monitoring/metrics.h"
#include "storage/store.h"

namespace treefall::alerts {

// Sends alerts until it is destroyed. Each rule has its own thread that polls the store, so a slow
// receiver delays neither ingest nor another rule. Start and destroy all Alerters on one thread,
// and destroy one before the next starts.
class Alerter {
 public:
  // A new rule ignores past events. `store` and `metrics` must outlive the result.
  static absl::StatusOr<std::unique_ptr<Alerter>> Create(
      const std::vector<Rule>& rules, StoreParts<QueryStore, RecordStore, Coordinator> store,
      Metrics& metrics);
  // Waits a few seconds at most for the answer to a message that has been sent. If that is not
  // enough, the next Alerter of this process takes the answer.
  ~Alerter();

  // `base_url` is the dashboard's URL, for links.
  void Start(const std::string& base_url);

 private:
  class Worker;
  Alerter(RecordStore& records, Coordinator& coordinator, Metrics& metrics);

  RecordStore& records_;
  Coordinator& coordinator_;
  Metrics& metrics_;
  std::vector<std::unique_ptr<Worker>> workers_;
  std::jthread status_job_;
};

}  // namespace treefall::alerts
