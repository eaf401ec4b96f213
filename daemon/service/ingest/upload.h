#pragma once

#include <cstdint>
#include <string>
#include "absl/status/statusor.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/remap/loading_cache.h"
#include "storage/ingest_store.h"
#include "treefall/v1/upload.pb.h"

namespace treefall {

// Does what upload.proto says, in the project that `request` stands for.
absl::StatusOr<v1::UploadResponse> TakeUpload(const std::string& project,
                                              const v1::UploadRequest& request,
                                              uint64_t max_file_bytes, IngestStore& store,
                                              AnalysisCache& analyses, OnceCache& texts);

// Remaps the stored reports of a release that have not met its latest uploads, and keys them again.
// Returns how many changed. If it is cut short, the next call does the rest.
absl::StatusOr<uint64_t> MendRelease(const std::string& project, const std::string& release,
                                     IngestStore& store, AnalysisCache& analyses, OnceCache& texts);

}  // namespace treefall
