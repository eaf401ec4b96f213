// Gives out the binaries and debug files that were uploaded.
#pragma once

#include "absl/status/statusor.h"
#include "storage/ingest_store.h"
#include "treefall/v1/download.pb.h"

namespace treefall {

// Implements DownloadService of download.proto.
absl::StatusOr<v1::GetDebugFileResponse> DownloadDebugFile(const v1::GetDebugFileRequest& request,
                                                           SourceStore& store);

}  // namespace treefall
