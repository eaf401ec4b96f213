// Finds and masks secrets in free text, such as messages and the values of variables.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/masking/secrets.h"

namespace treefall {

enum class TextKind { kValue, kSource };

// Appends the ranges of the secrets that can be recognized by their shape: credentials in a URL,
// `password=...`, `'token': '...'`, `--password ...`, bearer tokens, private keys, well-known
// kinds of API key, card numbers, and the input that libraries quote. In source, a placeholder such
// as `{password}` is not a secret.
void FindSecretShapes(std::string_view text, TextKind kind, const SecretNames& names,
                      std::vector<ByteRange>& found);

inline constexpr char kMasked[] = "[masked]";

// Sorts `secrets`, and appends `text` to `out` with kMasked in place of each. Ranges that overlap
// or touch become one mask. A range may reach past the end of `text`.
void AppendMasked(std::string_view text, std::vector<ByteRange>& secrets, std::string& out);

}  // namespace treefall
