// Hashes a release's files, and sends the daemon the chunks that it lacks.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "ui-cli/client/client.h"
#include "ui-cli/terminal/progress.h"
#include "ui-cli/upload/files.h"
#include "ui-cli/upload/text.h"

namespace treefall::cli {

struct HashedFile : LocalFile {
  Encoding encoding = Encoding::kUtf8;
  // The size of the text as UTF-8, and the hashes of its chunks. A binary file has no chunks.
  uint64_t bytes = 0;
  std::vector<std::string> chunks;
  size_t chunk_bytes = 0;  // Of each chunk but the last.
};

absl::StatusOr<std::vector<HashedFile>> HashFiles(const std::vector<LocalFile>& files,
                                                  ProgressBar& progress);

struct TransferResult {
  uint64_t sent_bytes = 0;
  uint64_t reprocessed_reports = 0;
  std::vector<std::string> warnings;
};

// Adds `files`, none of which may be binary, to the release. After a failure, repeating the call
// resumes the upload.
absl::StatusOr<TransferResult> SendFiles(const Client& client, const std::string& project,
                                         const std::string& release, std::vector<HashedFile> files,
                                         ProgressBar& progress);

}  // namespace treefall::cli
