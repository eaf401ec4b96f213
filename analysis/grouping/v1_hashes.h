// Version 1 of the issue keys read some texts that are now masked: parts of a fingerprint, and
// failing statements. A report carries the hash of such a text in its place, in
// `v1_report.fingerprint` or in Frame.v1_function, so that it still finds its issue of that
// version. A weak secret could be guessed from its hash, so the hashes are never stored.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "treefall/v1/report.pb.h"

namespace treefall {

std::string EncodeV1Hash(uint64_t hash);

// Returns nothing if `text` is an ordinary text.
std::optional<uint64_t> DecodeV1Hash(std::string_view text);

// Removes the hashes. The outline then matches no issue that version 1 made from a secret.
void ForgetV1Hashes(v1::Report& outline);

}  // namespace treefall
