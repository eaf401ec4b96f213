#pragma once

#include <bitset>
#include <functional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "common/text/ascii.h"

namespace treefall {

// Values that are known to be secret, to be found wherever else they turn up.
class SecretValues {
 public:
  // Passes over one of under four bytes, which would match by chance.
  void Add(std::string_view value);
  void Clear();

  bool empty() const { return values_.empty(); }
  const std::set<std::string, std::less<>>& values() const { return values_; }

  // Adds their places in `text`. One under eight bytes must stand as a word of its own, and a long
  // one, if it is no URL, is found by its start. The time is linear in the text, and logarithmic in
  // their number.
  void Find(std::string_view text, std::vector<ByteRange>& found) const;

 private:
  size_t MatchAt(std::string_view text, size_t at) const;

  std::set<std::string, std::less<>> values_;
  std::bitset<4096> starts_;  // By a hash of each one's first four bytes.
};

}  // namespace treefall
