#pragma once

#include <cstdint>
#include <map>
#include <mutex>
#include <string>
#include <utility>

#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "common/status_macros.h"

namespace treefall::sqlite {

// The versions of releases' uploads. Each request asks twice, and a read after a commit starts with
// no page in its cache. Any thread may use it.
class VersionMemo {
 public:
  // `changes` is GroupCommit::changes, from before the call.
  absl::StatusOr<int64_t> Get(std::string_view project, std::string_view release, uint64_t changes,
                              absl::FunctionRef<absl::StatusOr<int64_t>()> read) {
    constexpr size_t kMostKept = 1000, kLongestKept = 256;
    if (release.size() > kLongestKept) return read();
    std::pair<std::string, std::string> name(project, release);
    std::unique_lock lock(mutex_);
    if (const auto known = kept_.find(name);
        known != kept_.end() && known->second.changes == changes) {
      return known->second.version;
    }
    lock.unlock();
    TREEFALL_ASSIGN(const int64_t version, read());
    lock.lock();
    if (kept_.size() == kMostKept) kept_.clear();
    kept_[std::move(name)] = {changes, version};
    return version;
  }

 private:
  struct Kept {
    uint64_t changes;
    int64_t version;
  };

  std::mutex mutex_;
  std::map<std::pair<std::string, std::string>, Kept> kept_;
};

}  // namespace treefall::sqlite
