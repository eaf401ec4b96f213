#pragma once

#include "absl/status/statusor.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/remap/once_cache.h"
#include "storage/ingest_store.h"
#include "treefall/v1/upload.pb.h"

namespace treefall {

// Does what upload.proto says, in the project that `request` stands for.
absl::StatusOr<v1::UploadResponse> TakeUpload(const std::string& project,
                                              const v1::UploadRequest& request,
                                              uint64_t max_file_bytes, IngestStore& store,
                                              AnalysisCache& analyses, OnceCache& texts);

}  // namespace treefall
