#pragma once

#include <string_view>
#include <vector>

#include "common/masking/secret_names.h"
#include "common/text/ascii.h"

namespace treefall {

enum class TextKind { kValue, kSource };

// Adds the secrets that `text` gives away by their shape: credentials in a URL, `password=...`,
// `'token': '...'`, `--password ...`, bearer tokens, private keys and well-known kinds of API key.
// In source, a placeholder such as `{password}` is none.
void FindSecretShapes(std::string_view text, TextKind kind, const SecretNames& names,
                      std::vector<ByteRange>& found);

}  // namespace treefall
