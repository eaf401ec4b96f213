#pragma once

#include <chrono>
#include <condition_variable>
#include <map>
#include <mutex>
#include <string>
#include <thread>

#include "storage/clickhouse/db/catalog.h"

namespace treefall::clickhouse {

// Coordinator::Leads. There is no vote: each daemon that would do a job writes a beat every two
// seconds, and the one that has beaten longest does it. The seconds are those of the first shard's
// clock.
class Leadership {
 public:
  // The arguments must outlive it.
  Leadership(Cluster& cluster, Ledger& ledger) : cluster_(cluster), ledger_(ledger) {}
  // It hands its jobs over at once.
  ~Leadership();

  bool Leads(const std::string& job);

 private:
  using Time = std::chrono::steady_clock::time_point;

  struct Seat {
    uint64_t key = 0;
    int64_t since_second = 0;
    Time beaten, leads_until;
  };

  void Run(const std::stop_token& stop);
  absl::Status Beat(std::map<std::string, Seat>& seats);

  Cluster& cluster_;
  Ledger& ledger_;
  std::mutex mutex_;
  std::condition_variable_any joined_;
  std::map<std::string, Seat> seats_;  // By job.
  std::jthread thread_;
};

}  // namespace treefall::clickhouse
