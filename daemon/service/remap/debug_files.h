#pragma once

#include <string>

#include "absl/status/statusor.h"
#include "analysis/symbols/elf_file.h"
#include "storage/ingest_store.h"
#include "treefall/v1/upload.pb.h"

namespace treefall {

// Puts an uploaded file together again, in a temporary file with no name, so that only what is read
// of it takes memory. InvalidArgument if it is no ELF file.
absl::StatusOr<ElfFile> LoadDebugFile(const std::string& project, const v1::UploadedFile& file,
                                      SourceStore& store);

}  // namespace treefall
