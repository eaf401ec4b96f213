// The methods of IngestStore for uploaded files. Each needs a transaction around it.
#pragma once

#include <cstdint>
#include <string_view>

#include "storage/ingest_store.h"
#include "storage/sqlite/db/connection.h"

namespace treefall::sqlite {

absl::Status AddUploads(Connection& connection, std::string_view project,
                        const v1::UploadRequest& request);

// For retention. Stored reports keep the locations that these gave them.
absl::Status RemoveUploads(Connection& connection, int64_t project, std::string_view release);
absl::Status RemoveDebugFile(Connection& connection, int64_t project, std::string_view build_id);

absl::StatusOr<int64_t> UploadsVersion(Connection& connection, std::string_view project,
                                       std::string_view release);

absl::StatusOr<ReleaseUploads> GetUploads(Connection& connection, std::string_view project,
                                          std::string_view release);

absl::StatusOr<std::vector<std::string>> AddDebugFiles(Connection& connection,
                                                       std::string_view project,
                                                       const std::vector<DebugFile>& files);

absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(Connection& connection,
                                                             std::string_view project,
                                                             std::string_view build_id);

}  // namespace treefall::sqlite
