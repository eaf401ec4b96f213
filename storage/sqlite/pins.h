// What keeps a collection of garbage from taking what a report is about to use.
#pragma once

#include <mutex>
#include <optional>
#include <string>
#include <utility>

#include "absl/container/flat_hash_set.h"
#include "storage/records.h"

namespace treefall::sqlite {

// The ids of the shared rows that were written, or found to be there, since a collection looked.
// It is used only inside the writer's transactions.
class Pins {
 public:
  void Start() { ids_.emplace(); }
  void Stop() { ids_.reset(); }

  void Add(ContentId id) {
    if (ids_) ids_->insert(id);
  }
  bool Has(ContentId id) const { return !ids_ || ids_->contains(id); }

 private:
  std::optional<absl::flat_hash_set<ContentId>> ids_;
};

// The sources that senders have lately brought, or been told that they need not bring. Any thread
// may use it, but none inside a transaction.
class Leases {
 public:
  void Add(const std::string& hash) {
    const std::lock_guard lock(mutex_);
    newer_.insert(IdOfContent(hash));
  }

  // Ends those that were not added since the turn before.
  void Turn() {
    const std::lock_guard lock(mutex_);
    older_ = std::exchange(newer_, {});
  }

  // None is added while the lock lives, and only then may `Has` be asked.
  std::unique_lock<std::mutex> Freeze() { return std::unique_lock(mutex_); }
  bool Has(ContentId id_of_hash) const {
    return newer_.contains(id_of_hash) || older_.contains(id_of_hash);
  }

 private:
  std::mutex mutex_;
  absl::flat_hash_set<ContentId> newer_, older_;
};

}  // namespace treefall::sqlite
