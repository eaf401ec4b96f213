// Uploads, reprocessing and records. A function with the name of a method of
// Store implements that method. Call each function inside a transaction.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "storage/ingest_store.h"
#include "storage/record_store.h"
#include "storage/sqlite/db/connection.h"
#include "storage/sqlite/write/gc_guards.h"

namespace treefall::sqlite {

absl::Status AddUploads(Connection& connection, std::string_view project,
                        const v1::UploadRequest& request);

// These two are for retention. Stored reports keep their remapped locations.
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

absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(Connection& connection,
                                                            std::string_view project,
                                                            std::string_view release,
                                                            int64_t version);

absl::StatusOr<std::vector<std::string>> ProjectsWithPostponedPatterns(Connection& connection);
absl::StatusOr<std::vector<StoredPattern>> PostponedPatterns(Connection& connection,
                                                             std::string_view project,
                                                             ContentId after);
absl::StatusOr<std::vector<StoredPattern>> ListPatterns(Connection& connection,
                                                        std::string_view project,
                                                        std::optional<uint64_t> issue,
                                                        ContentId after);

absl::StatusOr<uint64_t> ReplacePatterns(Connection& connection, std::string_view project,
                                         const std::vector<PatternRecord>& patterns,
                                         ReprocessCause cause, PinnedRows& pins, int64_t now);

absl::StatusOr<std::optional<std::string>> GetRecord(Connection& connection, const RecordId& id);
absl::Status PutRecord(Connection& connection, const Record& record);
absl::Status DeleteRecord(Connection& connection, const RecordId& id);
absl::StatusOr<std::vector<Record>> ListRecords(Connection& connection, const std::string& kind,
                                                const std::string& project);

}  // namespace treefall::sqlite
