// How the parts of an issue key are hashed, and how they are shortened for display.
#pragma once

#include <xxhash.h>

#include <bit>
#include <cstddef>
#include <cstdint>
#include <string>
#include <string_view>

#include "common/text/unicode.h"

namespace treefall {

// Hashes a list of parts, so that ("ab", "c") differs from ("a", "bc"). Issue ids are made from
// this hash, so it must be the same on every host and in every release.
class KeyHash {
 public:
  explicit KeyHash(uint64_t start = 0) : value_(start) {}

  static uint64_t OfPart(std::string_view part) { return XXH3_64bits(part.data(), part.size()); }

  KeyHash& Add(std::string_view part) { return AddHashed(OfPart(part)); }

  // Adds a part of which only OfPart() is known.
  KeyHash& AddHashed(uint64_t hash) {
    const uint64_t link[] = {value_, hash};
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

// An IssueKey shows at most this much of a name or a statement. The hash covers the whole text.
inline constexpr size_t kMaxKeyTextBytes = 256;

inline std::string KeyText(std::string_view text) { return Shorten(text, kMaxKeyTextBytes); }

inline std::string DottedKeyText(std::string_view outer, std::string_view name) {
  return outer.empty() ? KeyText(name) : KeyText(outer) + "." + KeyText(name);
}

}  // namespace treefall
