// Runs the alert rules. triggers.h finds a rule's events, rule_state.h throttles them into
// messages, delivery.h sends a message, and outbox.h records what became of it.
#pragma once

#include <map>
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
// receiver delays neither ingest nor another rule. Not thread-safe.
class Alerter {
 public:
  using Store = StoreParts<QueryStore, RecordStore, Coordinator>;

  // A new rule ignores past events. `store` and `metrics` must outlive the result.
  static absl::StatusOr<std::unique_ptr<Alerter>> Create(const std::vector<Rule>& rules,
                                                         Store store, Metrics& metrics);
  // Waits a few seconds at most for the answers to messages that have been sent.
  ~Alerter();

  // `base_url` is the dashboard's URL, for links.
  void Start(const std::string& base_url);

  // Replaces the rules, after Start. A rule that keeps its name keeps its state, and goes on
  // waiting for the answers to messages that it has sent.
  void SetRules(const std::vector<Rule>& rules);

 private:
  class Worker;
  using Workers = std::map<std::string, std::unique_ptr<Worker>>;

  Alerter(Store store, Metrics& metrics);
  absl::Status AddWorker(const Rule& rule);
  void Stop();

  Store store_;
  Metrics& metrics_;
  std::string base_url_;
  Workers workers_;
  std::jthread status_job_;
};

}  // namespace treefall::alerts
