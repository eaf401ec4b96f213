// What the pipeline has worked out before. Each entry is a function of its key alone, and says
// nothing of what the store holds, so neither a failed commit nor a deletion can make it wrong.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <span>
#include <string>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "analysis/graph/validate.h"
#include "storage/model/records.h"

namespace treefall {

// Values that never change, by a hash of what they were made from. Any thread may use it.
template <typename Value>
class Memo {
 public:
  // Adds what it holds to `bytes`, which must outlive it.
  explicit Memo(std::atomic<size_t>& bytes) : bytes_(bytes) {}

  // Null if it has none.
  std::shared_ptr<const Value> Find(uint64_t key) const {
    const std::lock_guard lock(mutex_);
    const auto found = values_.find(key);
    return found == values_.end() ? nullptr : found->second;
  }

  // The same for each key, under one lock. The values last as long as the memo.
  std::vector<const Value*> FindEach(std::span<const uint64_t> keys) const {
    std::vector<const Value*> values;
    values.reserve(keys.size());
    const std::lock_guard lock(mutex_);
    for (const uint64_t key : keys) {
      const auto found = values_.find(key);
      values.push_back(found == values_.end() ? nullptr : found->second.get());
    }
    return values;
  }

  // Returns the value that it keeps: this one, unless another thread was first. `heap_bytes` is
  // what the value holds outside itself and outside other entries.
  std::shared_ptr<const Value> Keep(uint64_t key, Value value, size_t heap_bytes) {
    constexpr size_t kEntryBytes = 96;
    auto shared = std::make_shared<const Value>(std::move(value));
    const std::lock_guard lock(mutex_);
    const auto [kept, is_new] = values_.try_emplace(key, std::move(shared));
    if (is_new) bytes_ += kEntryBytes + sizeof(Value) + heap_bytes;
    return kept->second;
  }

 private:
  std::atomic<size_t>& bytes_;
  mutable std::mutex mutex_;
  absl::flat_hash_map<uint64_t, std::shared_ptr<const Value>> values_;
};

// A code without its number, by the bytes that it was sent as.
struct SentCode {
  ContentId id;
  ContentId sources;  // Equal for codes that name the same.
  CodeSummary summary;
  v1::Code code;
};

// One project's entries. Keys are not cryptographic hashes, so projects share none.
struct ProjectCache {
  ProjectCache(std::shared_ptr<std::atomic<size_t>> total, size_t most)
      : bytes(std::move(total)), max_bytes(most) {}

  bool IsFull() const { return *bytes > max_bytes; }

  // Of all projects.
  const std::shared_ptr<std::atomic<size_t>> bytes;
  const size_t max_bytes;
  Memo<SentCode> sent_codes{*bytes};
  Memo<SharedRecord> codes{*bytes};
  Memo<FrameRecord> frames{*bytes};
  Memo<PatternRecord> patterns{*bytes};
};

// Entries hold one another, so evicting one would free little: past its size, the whole cache
// starts again. Any thread may use it.
class AnalysisCache {
 public:
  explicit AnalysisCache(size_t max_bytes) : max_bytes_(max_bytes) {}

  // For one request, which keeps its entries even if the cache starts again meanwhile.
  std::shared_ptr<ProjectCache> For(const std::string& project) {
    decltype(projects_) dropped;  // Freed outside the lock.
    const std::lock_guard lock(mutex_);
    if (bytes_ == nullptr || *bytes_ > max_bytes_) {
      dropped.swap(projects_);
      bytes_ = std::make_shared<std::atomic<size_t>>(0);
    }
    std::shared_ptr<ProjectCache>& cache = projects_[project];
    if (cache == nullptr) {
      cache = std::make_shared<ProjectCache>(bytes_, max_bytes_);
      *bytes_ += sizeof(ProjectCache) + project.size();
    }
    return cache;
  }

  void Clear() {
    const std::lock_guard lock(mutex_);
    projects_.clear();
    bytes_ = nullptr;
  }

 private:
  const size_t max_bytes_;
  std::mutex mutex_;
  std::shared_ptr<std::atomic<size_t>> bytes_;
  absl::flat_hash_map<std::string, std::shared_ptr<ProjectCache>> projects_;
};

}  // namespace treefall
