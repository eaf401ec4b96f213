#pragma once

#include <xxhash.h>

#include <bit>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include "common/text/unicode.h"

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

// The most that an IssueKey shows of a name or a statement. Its hash covers the whole text.
inline constexpr size_t kMaxKeyTextBytes = 256;

inline std::string KeyText(std::string_view text) { return Shorten(text, kMaxKeyTextBytes); }

}  // namespace treefall
