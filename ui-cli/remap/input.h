// What `treefall remap` reads: positions, and whole files of text.
#pragma once

#include <string>
#include <string_view>

#include "absl/status/statusor.h"
#include "analysis/remap/text_span.h"

namespace treefall::cli {

// Reads `LINE[:COL[-END_LINE:END_COL]]`. InvalidArgument quotes the text and says what is wrong.
absl::StatusOr<TextSpan> ParsePosition(std::string_view text);

// The inverse of ParsePosition.
std::string FormatPosition(const TextSpan& span);

// The file in UTF-8, by its byte-order mark, or from Latin-1. A pipe is taken to be UTF-8 already.
absl::StatusOr<std::string> ReadWholeText(const std::string& path);

}  // namespace treefall::cli
