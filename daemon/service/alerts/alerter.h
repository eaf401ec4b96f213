#pragma once

#include <memory>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "daemon/config/alert_rules.h"
#include "daemon/service/monitoring/metrics.h"
#include "storage/store.h"

namespace treefall::alerts {

// Sends alerts for as long as it lives. Each rule has a thread that asks the store what has
// happened, so that neither ingest nor another rule waits for a receiver.
class Alerter {
 public:
  // A rule that is new starts from now. The store and the metrics must outlive it.
  static absl::StatusOr<std::unique_ptr<Alerter>> Create(
      const std::vector<Rule>& rules, StoreParts<QueryStore, RecordStore, Coordinator> store,
      Metrics& metrics);
  ~Alerter();

  // `site` is the dashboard's address, for links.
  void Start(const std::string& site);

 private:
  class Worker;
  Alerter();

  std::vector<std::unique_ptr<Worker>> workers_;
};

}  // namespace treefall::alerts
