// Garbage collection decides from a snapshot while reports keep arriving. These guards stop it from
// deleting a row that a new report uses, or is about to use.
#pragma once

#include <cstdint>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/container/flat_hash_set.h"
#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "storage/model/records.h"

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

// The sources that senders have lately brought, or been told that they need not bring. A collection
// of garbage spares them. Any thread may use it, but none inside a transaction.
class Leases {
 public:
  using Hashes = std::vector<std::string>;

  void Add(const std::string& hash);

  // Adds them, and returns those that the project lacks. One that was found stays while it is
  // leased, so `missing_of` is asked about it once a turn.
  absl::StatusOr<Hashes> AddAndCheck(
      std::string_view project, const Hashes& hashes,
      absl::FunctionRef<absl::StatusOr<Hashes>(const Hashes&)> missing_of);

  // For when sources go in spite of their leases, as a deleted project's do.
  void ForgetFound();

  // Ends those that were not added since the turn before.
  void Turn();

  // None is added while the lock lives, and only then may `Has` be asked.
  std::unique_lock<std::mutex> Freeze() { return std::unique_lock(mutex_); }
  bool Has(ContentId id_of_hash) const {
    return newer_.contains(id_of_hash) || older_.contains(id_of_hash);
  }

 private:
  using Ids = absl::flat_hash_set<ContentId>;

  std::mutex mutex_;
  Ids newer_, older_;
  absl::flat_hash_map<std::string, Ids> found_;  // By project.
  uint64_t times_forgotten_ = 0;
};

}  // namespace treefall::sqlite
