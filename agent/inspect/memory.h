#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>

#include "absl/container/flat_hash_map.h"

namespace treefall::inspect {

// Another process's memory, of which nothing is trusted. It keeps the pages that it has read.
class Memory {
 public:
  // Fills in the kPageBytes at an aligned address, or returns false.
  using PageReader = std::function<bool(uint64_t address, char* page)>;

  Memory() = default;
  explicit Memory(PageReader reader) : reader_(std::move(reader)) {}

  // For the pages that the first reader lacks.
  void SetFallback(PageReader reader) { fallback_ = std::move(reader); }
  // The process has run since.
  void Forget() { pages_.clear(); }

  // As much of it as can be read, from its start.
  std::string Bytes(uint64_t address, size_t size);
  // Up to a NUL.
  std::string Text(uint64_t address, size_t most);

  template <typename Plain>
  std::optional<Plain> Read(uint64_t address) {
    Plain value;
    if (Copy(address, reinterpret_cast<char*>(&value), sizeof value) < sizeof value) return {};
    return value;
  }

  // 0 where it cannot be read, which ends any list.
  uint64_t Word(uint64_t address) { return Read<uint64_t>(address).value_or(0); }

 private:
  size_t Copy(uint64_t address, char* out, size_t size);

  PageReader reader_;
  PageReader fallback_;
  absl::flat_hash_map<uint64_t, std::string> pages_;  // Empty for one that cannot be read.
};

}  // namespace treefall::inspect
