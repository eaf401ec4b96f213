// Reads fixed-size values from bytes that may be unaligned, and too few.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <optional>
#include <string_view>

namespace treefall {

// Returns as many of the `size` bytes at `offset` as there are.
inline std::string_view SliceOf(std::string_view bytes, uint64_t offset, uint64_t size) {
  return bytes.substr(std::min<uint64_t>(offset, bytes.size()), size);
}

template <typename Plain>
std::optional<Plain> PlainAt(std::string_view bytes, uint64_t offset) {
  if (SliceOf(bytes, offset, sizeof(Plain)).size() < sizeof(Plain)) return std::nullopt;
  Plain value;
  std::memcpy(&value, bytes.data() + offset, sizeof value);
  return value;
}

template <typename Plain>
std::string_view BytesOfPlain(const Plain& value) {
  return {reinterpret_cast<const char*>(&value), sizeof value};
}

}  // namespace treefall
