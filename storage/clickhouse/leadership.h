// Elects one daemon of the cluster for each background job.
#pragma once

#include <chrono>
#include <condition_variable>
#include <map>
#include <mutex>
#include <string>
#include <thread>

#include "storage/clickhouse/db/view.h"

namespace treefall::clickhouse {

// Implements Coordinator::Leads. Each daemon that offers to do a job writes a heartbeat every two
// seconds, and the one that started first leads. Times are seconds of the first shard's clock.
class Leadership {
 public:
  explicit Leadership(Database& db) : db_(db) {}
  // Erases this daemon's heartbeats, so that another daemon takes over at once.
  ~Leadership();

  bool IsLeader(const std::string& job);
  // Stops the heartbeats for `job`, so that another daemon takes it over.
  void Resign(const std::string& job);

 private:
  struct Candidacy {
    uint64_t key = 0;
    int64_t since_second = 0;
    Clock::time_point last_sent, leads_until;
  };

  void Run(const std::stop_token& stop);
  absl::Status SendHeartbeats(std::map<std::string, Candidacy>& jobs);

  Database& db_;
  std::mutex mutex_;
  std::condition_variable_any job_added_;
  std::map<std::string, Candidacy> jobs_;  // By job.
  std::jthread thread_;
};

}  // namespace treefall::clickhouse
