// From a report to its pattern: what stays the same when the failure repeats.
#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "analysis/remap/remapper.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/ingest/batch_codes.h"
#include "daemon/service/remap/project_library.h"
#include "storage/model/records.h"

namespace treefall {

// Names the pattern of a valid report as it was sent, without decoding a frame. `scratch` only
// saves an allocation.
ContentId PatternId(const v1::Report& report, const v1::Origin& origin, BatchCodes& codes,
                    std::string& scratch);

// All of `report` that its pattern has, with no stacks.
v1::Report OutlineOf(const v1::Report& report, const v1::Origin& origin);

// Remaps the frames and keys the issues of an outline that has been given its stacks, with their
// frames whole. The codes that they name are in `cache`. It fails only if the store cannot be read.
absl::StatusOr<PatternRecord> MakePattern(ContentId id, const std::string& project,
                                          v1::Report outline, Remapper::CodeOf code_of,
                                          ProjectLibrary& library, ProjectCache& cache);

// The memory that it holds, but for its frames.
size_t HeapBytes(const PatternRecord& pattern);

}  // namespace treefall
