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

// The ids of the shared rows that commits have written or reused since a collection started. Use it
// only inside the writer's transactions.
class PinnedRows {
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

// The sources that a sender recently sent, or was told not to send. Garbage collection keeps them.
// Thread-safe, but must not be called inside a transaction, except for Has.
class SourceLeases {
 public:
  using Hashes = std::vector<std::string>;

  void Add(const std::string& hash);

  // Leases the hashes, and returns those that the project lacks. A source that was found cannot be
  // collected while it is leased, so `missing_of` is asked about it only once per rotation.
  absl::StatusOr<Hashes> AddAndCheck(
      std::string_view project, const Hashes& hashes,
      absl::FunctionRef<absl::StatusOr<Hashes>(const Hashes&)> missing_of);

  // Call this when sources are deleted despite their leases, as when a project is deleted.
  void ClearFoundCache();

  // Expires the leases that were not renewed since the previous rotation.
  void Rotate();

  // Blocks new leases. Call Has only while this lock is held.
  std::unique_lock<std::mutex> Lock() { return std::unique_lock(mutex_); }
  bool Has(ContentId id_of_hash) const {
    return newer_.contains(id_of_hash) || older_.contains(id_of_hash);
  }

 private:
  using Ids = absl::flat_hash_set<ContentId>;

  std::mutex mutex_;
  Ids newer_, older_;
  absl::flat_hash_map<std::string, Ids> found_;  // By project.
  uint64_t generation_ = 0;
};

}  // namespace treefall::sqlite
