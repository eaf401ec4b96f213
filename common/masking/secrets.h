#pragma once

#include <bitset>
#include <functional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

namespace treefall {

struct ByteRange {
  size_t start;
  size_t end;
};

// What a name says of its value. One that is perhaps secret is masked too, but its value is looked
// for elsewhere only if it is unlike other text: a `token` may be a parser's, and `pwd` a folder.
enum Secrecy { kNoSecret, kPerhapsSecret, kSurelySecret };

class SecretNames {
 public:
  // Match reads only this many bytes, from the end of a name.
  static constexpr size_t kMaxNameBytes = 96;

  SecretNames() = default;
  // A name that contains one of `extra` is secret too, whatever its case and separators.
  explicit SecretNames(const std::vector<std::string>& extra);

  // Whether a variable, key or parameter of this name holds a secret: DB_PASSWORD, apiKey.
  Secrecy Match(std::string_view name) const;

 private:
  std::vector<std::string> extra_;
};

// Whether `value` is too unlike a word to turn up in other text by chance.
bool IsDistinctive(std::string_view value);

// Whether it is distinctive or long, and no path.
bool IsUnlikeOtherText(std::string_view value);

// Returns whether a value that was found under a secret name should be masked in other text too.
inline bool ShouldMaskEverywhere(std::string_view value, Secrecy secrecy) {
  return secrecy == kSurelySecret || IsUnlikeOtherText(value);
}

// Values that are known to be secret, to be found wherever else they turn up.
class SecretValues {
 public:
  // Passes over one of under four bytes, which would match by chance.
  void Add(std::string_view value);
  // Adds the value of an environment variable, given as "NAME=VALUE", if it is a secret.
  void AddVariable(std::string_view variable, const SecretNames& names);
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
