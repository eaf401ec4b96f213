// Masks the lines of source that arrive with a frame. Each masked byte becomes '*'.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "common/masking/secrets.h"

namespace treefall::intake {

// Adds the secrets that it finds to `learned`. Returns the ranges of the literals and comments.
// `language` is a Frame.language, and the lines may start and end anywhere in their file.
std::vector<ByteRange> MaskExcerpt(std::string& text, std::string_view language,
                                   const SecretNames& names, SecretValues& learned);

// Copies to `text` the bytes in which `after` differs from `before`. All three have one size.
void CopyChanges(std::string_view before, std::string_view after, std::string& text);

}  // namespace treefall::intake
