// 64-bit ids as bytes: eight bytes each, big-endian, so that they sort as their hex digits do.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace treefall {

inline void AppendId(uint64_t id, std::string& list) {
  for (int shift = 56; shift >= 0; shift -= 8) list.push_back(static_cast<char>(id >> shift));
}

inline std::vector<uint64_t> SplitIds(std::string_view list) {
  std::vector<uint64_t> ids(list.size() / 8);
  for (size_t at = 0; at < 8 * ids.size(); ++at) {
    ids[at / 8] = ids[at / 8] << 8 | static_cast<uint8_t>(list[at]);
  }
  return ids;
}

}  // namespace treefall
