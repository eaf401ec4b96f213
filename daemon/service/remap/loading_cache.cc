#include "daemon/service/remap/loading_cache.h"

namespace treefall {

std::shared_ptr<const void> OnceCache::GetAny(const std::string& key,
                                              absl::FunctionRef<Sized()> load) {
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

void OnceCache::Clear() {
  const std::lock_guard lock(mutex_);
  by_key_.clear();
  entries_.clear();
  bytes_ = 0;
}

std::shared_ptr<OnceCache::Entry> OnceCache::Touch(const std::string& key) {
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

void OnceCache::ChargeAndEvict(const std::shared_ptr<Entry>& entry, size_t bytes) {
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

}  // namespace treefall
