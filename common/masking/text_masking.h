#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/masking/secrets.h"

namespace treefall {

enum class TextKind { kValue, kSource };

// Adds the secrets that `text` gives away by their shape: credentials in a URL, `password=...`,
// `'token': '...'`, `--password ...`, bearer tokens, private keys and well-known kinds of API key.
// In source, a placeholder such as `{password}` is none.
void FindSecretShapes(std::string_view text, TextKind kind, const SecretNames& names,
                      std::vector<ByteRange>& found);

inline constexpr char kMasked[] = "[masked]";

// Sorts `secrets`, and appends `text` to `out` with kMasked in place of each. Ranges that overlap
// or touch become one mask. A range may reach past the end of `text`.
void AppendMasked(std::string_view text, std::vector<ByteRange>& secrets, std::string& out);

bool IsSecretName(std::string_view name);

// With each secret that its shape gives away replaced.
std::string Masked(std::string_view text);

// Byte for byte, as the agent does, so that both give a line the same key.
void MaskPythonSource(std::string& text);

}  // namespace treefall
