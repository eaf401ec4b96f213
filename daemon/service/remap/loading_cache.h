// An LRU cache of values that are expensive to compute, such as decoded maps and alignments.
#pragma once

#include <cstddef>
#include <list>
#include <memory>
#include <mutex>
#include <string>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"

namespace treefall {

// Loads each value once: a second caller for the same key waits for the first, while callers for
// other keys proceed. Over `max_bytes` it evicts the least recently used entries, but always keeps
// one. Thread-safe.
class LoadingCache {
 public:
  struct Sized {
    std::shared_ptr<const void> value;  // A null value is not cached.
    size_t bytes = 0;
  };

  explicit LoadingCache(size_t max_bytes) : max_bytes_(max_bytes) {}

  // Returns the cached value, or else calls `load`. A key must always be used with the same type.
  // `load` may call Get for other keys.
  template <typename Value>
  std::shared_ptr<const Value> Get(const std::string& key, absl::FunctionRef<Sized()> load) {
    return std::static_pointer_cast<const Value>(GetAny(key, load));
  }

  void Clear() {
    const std::lock_guard lock(mutex_);
    by_key_.clear();
    entries_.clear();
    bytes_ = 0;
  }

 private:
  struct Entry {
    std::string key;
    std::mutex load_mutex;
    std::shared_ptr<const void> value;  // Guarded by `load_mutex`.
    size_t bytes = 0;                   // Guarded by `mutex_`.
  };
  using Entries = std::list<std::shared_ptr<Entry>>;

  std::shared_ptr<const void> GetAny(const std::string& key, absl::FunctionRef<Sized()> load) {
    constexpr size_t kEntryBytes = 256;
    const std::shared_ptr<Entry> entry = Touch(key);
    const std::lock_guard lock(entry->load_mutex);
    if (entry->value == nullptr) {
      Sized loaded = load();
      entry->value = std::move(loaded.value);
      ChargeAndEvict(entry, kEntryBytes + 2 * key.size() + loaded.bytes);
    }
    return entry->value;
  }

  // Finds or adds the entry, and makes it the most recently used.
  std::shared_ptr<Entry> Touch(const std::string& key) {
    const std::lock_guard lock(mutex_);
    const auto [found, is_new] = by_key_.try_emplace(key);
    if (is_new) {
      entries_.push_front(std::make_shared<Entry>());
      entries_.front()->key = key;
      found->second = entries_.begin();
    } else {
      entries_.splice(entries_.begin(), entries_, found->second);
    }
    return entries_.front();
  }

  void ChargeAndEvict(const std::shared_ptr<Entry>& entry, size_t bytes) {
    const std::lock_guard lock(mutex_);
    const auto found = by_key_.find(entry->key);
    if (found == by_key_.end() || *found->second != entry) return;  // Evicted while loading.
    entries_.splice(entries_.begin(), entries_, found->second);
    bytes_ = bytes_ - entry->bytes + bytes;
    entry->bytes = bytes;
    while (bytes_ > max_bytes_ && entries_.size() > 1) {
      bytes_ -= entries_.back()->bytes;
      by_key_.erase(entries_.back()->key);
      entries_.pop_back();
    }
  }

  const size_t max_bytes_;
  std::mutex mutex_;
  Entries entries_;  // Most recently used first.
  absl::flat_hash_map<std::string, Entries::iterator> by_key_;
  size_t bytes_ = 0;
};

}  // namespace treefall
