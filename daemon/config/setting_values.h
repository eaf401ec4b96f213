// Reads the kinds of value that settings have. Each failure is InvalidArgument, and says what to
// write instead.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>

#include "absl/status/statusor.h"
#include "daemon/service/limits/quotas.h"

namespace treefall::setting {

// The text, quoted, and then `mend`.
absl::Status Wrong(const std::string& text, const char* mend);

// Empty unless the variable has a whole path.
std::filesystem::path FolderIn(const char* variable);

absl::Status SetPath(const std::string& text, std::filesystem::path& path);
// What the file of that name holds, which is at most 1 MiB.
absl::Status SetContents(const std::string& text, std::string& contents);
absl::Status SetSwitch(const std::string& text, bool& is_on);
absl::Status SetCount(const std::string& text, size_t& count);
// From 1 to under 2 GiB.
absl::Status SetBytes(const std::string& text, size_t& bytes);
// At least 1 MiB, or 0 for "none".
absl::Status SetLargeBytes(const std::string& text, uint64_t& bytes);
// 0 for "none".
absl::Status SetNanos(const std::string& text, int64_t& nanos);
absl::Status SetRates(const std::string& text, Rates& rates);

}  // namespace treefall::setting
