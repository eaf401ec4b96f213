// Whether each alert rule works, for the metrics and the API.
#pragma once

#include <cstdint>
#include <map>
#include <mutex>
#include <string>

namespace treefall {

struct AlertStatus {
  bool IsFailing() const { return !cause.empty(); }

  std::string name;
  std::string channel;   // "mail" or "webhook".
  uint64_t waiting = 0;  // The messages that are still to be sent.
  // The rest is as in stored::AlertState::Failure.
  std::string cause;
  int64_t since_unix_nanos = 0;
  uint64_t dropped = 0;
};

// Thread-safe. It is in memory, so it also answers while the store cannot be read or written.
class AlertStatuses {
 public:
  using ByKey = std::map<std::string, AlertStatus>;

  // For a rule that this daemon runs. This takes precedence over the stored status.
  void SetRunning(const std::string& key, AlertStatus status) {
    const std::lock_guard lock(mutex_);
    running_[key] = std::move(status);
  }
  void RemoveRunning(const std::string& key) {
    const std::lock_guard lock(mutex_);
    running_.erase(key);
  }

  // Replaces what the daemons of a cluster have stored.
  void SetStored(ByKey statuses) {
    const std::lock_guard lock(mutex_);
    stored_ = std::move(statuses);
  }

  ByKey List() const {
    const std::lock_guard lock(mutex_);
    ByKey all = running_;
    all.insert(stored_.begin(), stored_.end());
    return all;
  }

 private:
  mutable std::mutex mutex_;
  ByKey running_, stored_;
};

}  // namespace treefall
