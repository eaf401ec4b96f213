#pragma once

#include <cstddef>
#include <list>
#include <memory>
#include <mutex>
#include <string>
#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"

namespace treefall {

// Values that are costly to make, such as decoded maps and alignments. Each is made once: a second
// caller waits for the first, and callers of other keys do not. Past its size it drops those that
// were used longest ago, but never the last. Any thread may use it.
class OnceCache {
 public:
  struct Made {
    std::shared_ptr<const void> value;  // Null is not kept.
    size_t bytes = 0;
  };

  explicit OnceCache(size_t max_bytes) : max_bytes_(max_bytes) {}

  // One key always has one type. `make` may ask for other keys.
  template <typename Value>
  std::shared_ptr<const Value> Get(const std::string& key, absl::FunctionRef<Made()> make) {
    return std::static_pointer_cast<const Value>(GetAny(key, make));
  }

  void Clear();

 private:
  struct Entry {
    std::string key;
    std::mutex making;
    std::shared_ptr<const void> value;  // Under `making`.
    size_t bytes = 0;                   // Under `mutex_`.
  };
  using Entries = std::list<std::shared_ptr<Entry>>;

  std::shared_ptr<const void> GetAny(const std::string& key, absl::FunctionRef<Made()> make);
  std::shared_ptr<Entry> Touch(const std::string& key);
  void Weigh(const std::shared_ptr<Entry>& entry, size_t bytes);

  const size_t max_bytes_;
  std::mutex mutex_;
  Entries entries_;  // The last used first.
  absl::flat_hash_map<std::string, Entries::iterator> by_key_;
  size_t bytes_ = 0;
};

}  // namespace treefall
