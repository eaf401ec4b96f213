#pragma once

#include <xxhash.h>

#include <bit>
#include <cstdint>
#include <string_view>

namespace treefall {

// A hash of a list of parts, in which ("ab", "c") differs from ("a", "bc"). Issues' ids are made of
// it, so it is the same on every host and in every release.
class KeyHash {
 public:
  explicit KeyHash(uint64_t start = 0) : value_(start) {}

  KeyHash& Add(std::string_view part) {
    const uint64_t link[] = {value_, XXH3_64bits(part.data(), part.size())};
    value_ = XXH3_64bits(link, sizeof(link));
    return *this;
  }

  KeyHash& Add(uint64_t part) {
    static_assert(std::endian::native == std::endian::little);
    return Add({reinterpret_cast<const char*>(&part), sizeof(part)});
  }

  uint64_t value() const { return value_; }

 private:
  uint64_t value_;
};

}  // namespace treefall
