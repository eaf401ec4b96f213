// Finds the values of secret names inside a printed object, list or command. An agent reads these
// from live objects, but other senders' values reach the masker as text.
#pragma once

#include <string_view>
#include <vector>

#include "common/masking/secrets.h"

namespace treefall::intake {

struct NamedValue {
  std::string_view name;
  ByteRange range;  // Without the value's quotes.
  Secrecy secrecy;
};

// Reads `{name: value}`, `[["name", "value"]]` and `[--name, value]`, with or without quotes and at
// any depth. If `is_command`, it also reads `--name value`. The time is linear in the text.
std::vector<NamedValue> FindNamedValues(std::string_view text, bool is_command,
                                        const SecretNames& names);

}  // namespace treefall::intake
