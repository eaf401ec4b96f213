#include "daemon/service/query/download.h"

#include <algorithm>

#include "common/project_name.h"
#include "common/status_macros.h"
#include "daemon/service/remap/project_library.h"
#include "storage/model/responses.h"

namespace treefall {

absl::StatusOr<v1::GetDebugFileResponse> DownloadDebugFile(const v1::GetDebugFileRequest& request,
                                                           SourceStore& store) {
  const std::string project = request.project().empty() ? kDefaultProject : request.project();
  const std::string key = request.has_binary()       ? BuildIdForBinary(request.binary())
                          : request.has_split_unit() ? BuildIdForSplitUnit(request.split_unit())
                                                     : request.debug();
  if (key.empty()) return absl::InvalidArgumentError("give the id of a file");
  TREEFALL_ASSIGN(const std::optional<v1::UploadedFile> file, store.GetDebugFile(project, key));
  if (!file) return absl::NotFoundError("the project has no uploaded file with that id");
  v1::GetDebugFileResponse response;
  if (request.chunk().empty()) {
    *response.mutable_chunks() = file->chunks();
    return response;
  }
  if (std::ranges::count(file->chunks(), request.chunk()) == 0)
    return absl::NotFoundError("the file has no such chunk; it may have been replaced");
  TREEFALL_ASSIGN(std::vector<v1::Source> chunks, store.GetSources(project, {request.chunk()}));
  if (chunks.empty()) return Damaged("upload");
  response.set_content(std::move(*chunks.front().mutable_text()));
  return response;
}

}  // namespace treefall
