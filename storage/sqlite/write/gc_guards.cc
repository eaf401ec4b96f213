#include "storage/sqlite/write/gc_guards.h"

#include <utility>

#include "common/status_macros.h"

namespace treefall::sqlite {

void SourceLeases::Add(const std::string& hash) {
  const std::lock_guard lock(mutex_);
  newer_.insert(IdOfContent(hash));
}

absl::StatusOr<SourceLeases::Hashes> SourceLeases::AddAndCheck(
    std::string_view project, const Hashes& hashes,
    absl::FunctionRef<absl::StatusOr<Hashes>(const Hashes&)> missing_of) {
  const std::string name(project);
  Hashes unknown;
  std::unique_lock lock(mutex_);
  const uint64_t generation = generation_;
  const Ids& known = found_[name];
  for (const std::string& hash : hashes) {
    const ContentId id = IdOfContent(hash);
    newer_.insert(id);
    if (!known.contains(id)) unknown.push_back(hash);
  }
  lock.unlock();
  if (unknown.empty()) return unknown;

  TREEFALL_ASSIGN(Hashes missing, missing_of(unknown));
  const absl::flat_hash_set<std::string> absent(missing.begin(), missing.end());
  lock.lock();
  if (generation != generation_) return missing;
  Ids& found = found_[name];
  for (const std::string& hash : unknown) {
    if (!absent.contains(hash)) found.insert(IdOfContent(hash));
  }
  return missing;
}

void SourceLeases::ClearFoundCache() {
  const std::lock_guard lock(mutex_);
  found_.clear();
  ++generation_;
}

void SourceLeases::Rotate() {
  ClearFoundCache();
  const std::lock_guard lock(mutex_);
  older_ = std::exchange(newer_, {});
}

}  // namespace treefall::sqlite
