// Caches the pipeline's results. Each entry depends only on its key and says nothing about what the
// store contains, so neither a failed commit nor a deletion can make it wrong.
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
#include "absl/status/status.h"
#include "analysis/graph/validate.h"
#include "analysis/grouping/key_inputs.h"
#include "storage/model/records.h"

namespace treefall {

// Immutable values, keyed by a hash of the input that they were computed from. Thread-safe.
template <typename Value>
class MemoTable {
 public:
  // Adds the size of each entry to `bytes`, which must outlive this object.
  explicit MemoTable(std::atomic<size_t>& bytes) : bytes_(bytes) {}

  // Returns null if the key is absent.
  std::shared_ptr<const Value> Find(uint64_t key) const {
    const std::lock_guard lock(mutex_);
    const auto found = values_.find(key);
    return found == values_.end() ? nullptr : found->second;
  }

  // Looks up several keys under one lock. The values live as long as this object.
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

  // Returns the cached value, which is `value` unless another thread inserted one first.
  // `heap_bytes` is the heap memory that the value owns and does not share with other entries.
  std::shared_ptr<const Value> Insert(uint64_t key, Value value, size_t heap_bytes) {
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

// A parsed v1::Code without its `number`. Its key is the hash of the bytes that were received.
struct ParsedCode {
  ContentId id;
  ContentId sources;  // Equal for codes that refer to the same sources.
  CodeSummary summary;
  v1::Code code;
};

struct BuiltPattern : PatternRecord {
  // What its keys need from the messages. If there is any, a new report gets another pattern, whose
  // outline has those details too.
  std::vector<KeyDetail> missing;
  absl::Status failure;  // Why it is postponed.
};

// One project's entries. Keys are not cryptographic hashes, so projects share none.
struct ProjectCache {
  ProjectCache(std::shared_ptr<std::atomic<size_t>> total, size_t limit)
      : bytes(std::move(total)), max_bytes(limit) {}

  bool IsFull() const { return *bytes > max_bytes; }

  // The total size of all projects' entries.
  const std::shared_ptr<std::atomic<size_t>> bytes;
  const size_t max_bytes;
  MemoTable<ParsedCode> parsed_codes{*bytes};
  MemoTable<SharedRecord> codes{*bytes};
  MemoTable<FrameRecord> frames{*bytes};
  MemoTable<BuiltPattern> patterns{*bytes};
};

// Entries reference each other, so evicting one would free little. Instead the whole cache is
// dropped when it exceeds its size. Thread-safe.
class AnalysisCache {
 public:
  explicit AnalysisCache(size_t max_bytes) : max_bytes_(max_bytes) {}

  // Returns a project's cache for one request. It stays valid even if the cache is dropped
  // meanwhile.
  std::shared_ptr<ProjectCache> ForProject(const std::string& project) {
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
