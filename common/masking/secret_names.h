// Knowing a secret by its name. docs/reference/secrets.md lists the rules for users.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace treefall {

// What a name says of its value. One that is perhaps secret is masked too, but its value is looked
// for elsewhere only if it is unlike other text: a `token` may be a parser's, and `pwd` a folder.
enum Secrecy { kNoSecret, kPerhapsSecret, kSurelySecret };

class SecretNames {
 public:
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

}  // namespace treefall
