// Parsers for the types of value that settings have. Each fails with InvalidArgument, and says what
// to write instead.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>

#include "absl/status/statusor.h"
#include "daemon/config/settings.h"

namespace treefall::setting {

// The error's message is `text` in quotes, followed by `advice`.
absl::Status InvalidValue(const std::string& text, const char* advice);

// Returns the value of an environment variable if that is an absolute path, and else an empty path.
std::filesystem::path FolderIn(const char* variable);

absl::Status SetPath(const std::string& text, std::filesystem::path& path);
// Reads the text file that `text` names, which may have at most 1 MiB.
absl::Status SetContents(const std::string& text, std::string& contents);
absl::Status SetSwitch(const std::string& text, bool& is_on);
absl::Status SetCount(const std::string& text, size_t& count);
// From 1 to under 2 GiB.
absl::Status SetBytes(const std::string& text, size_t& bytes);
// At least 1 MB, or 0 for "none".
absl::Status SetLargeBytes(const std::string& text, uint64_t& bytes);
// 0 for "none".
absl::Status SetNanos(const std::string& text, int64_t& nanos);
absl::Status SetQuotas(const std::string& text, std::map<std::string, Quota>& quotas);

}  // namespace treefall::setting
