// Knowing a secret by its name or its shape. docs/secrets.md lists the rules for users.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

namespace treefall::agent {

struct Range {
  size_t start;
  size_t end;
};

class SecretNames {
 public:
  SecretNames() = default;
  // A name that contains one of `extra` is secret too, whatever its case and separators.
  explicit SecretNames(const std::vector<std::string>& extra);

  // Whether a variable, key or parameter of this name holds a secret: DB_PASSWORD, apiKey.
  bool Match(std::string_view name) const;

  enum class Text { kValue, kSource };
  // Adds the secrets that `text` gives away by their shape: credentials in a URL, `password=...`,
  // `'token': '...'`, bearer tokens, private keys and well-known kinds of API key. In source, a
  // placeholder such as `{password}` is none.
  void FindShapes(std::string_view text, Text kind, std::vector<Range>& found) const;

 private:
  std::vector<std::string> extra_;
};

// Whether `value` is too unlike a word to turn up in other text by chance.
bool IsDistinctive(std::string_view value);

inline bool IsWordByte(char c) {
  return (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || (c >= '0' && c <= '9') || c == '_';
}

}  // namespace treefall::agent
