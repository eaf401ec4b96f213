// What keeps a collection of garbage from taking what a report is about to use.
#pragma once

#include <optional>

#include "absl/container/flat_hash_set.h"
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

}  // namespace treefall::sqlite
