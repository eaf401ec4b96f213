// The default rules for secrets, for text that no agent has masked.
#pragma once

#include <string>
#include <string_view>

namespace treefall {

inline constexpr char kMasked[] = "[masked]";

bool IsSecretName(std::string_view name);

// With each secret that its shape gives away replaced.
std::string Masked(std::string_view text);

// Byte for byte, as the agent does, so that both give a line the same key.
void MaskPythonSource(std::string& text);

}  // namespace treefall
