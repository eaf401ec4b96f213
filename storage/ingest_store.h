// The interfaces for writing reports and uploads, and for reading back the files that they brought.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/status/statusor.h"
#include "storage/model/records.h"

namespace treefall {

// Reads source texts, codes and uploaded files.
class SourceStore {
 public:
  virtual ~SourceStore() = default;

  // Returns those of `hashes` that the project has, in the order given.
  virtual absl::StatusOr<std::vector<v1::Source>> GetSources(
      std::string_view project, const std::vector<std::string>& hashes) = 0;
  // Returns those of `ids` that the project has.
  virtual absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
      std::string_view project, const std::vector<ContentId>& ids) = 0;

  // Returns ReleaseUploads::version. It is cheap enough to call for every request.
  virtual absl::StatusOr<int64_t> UploadsVersion(std::string_view project,
                                                 std::string_view release) = 0;
  virtual absl::StatusOr<ReleaseUploads> GetUploads(std::string_view project,
                                                    std::string_view release) = 0;
  virtual absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(
      std::string_view project, std::string_view build_id) = 0;
};

// Stores reports and uploads, under ids that the caller made, and reprocesses stored reports.
class IngestStore : public SourceStore {
 public:
  enum class Added { kStored, kDuplicate };

  // Blocks until the batch is durable, and returns an outcome for each report. Concurrent calls may
  // share one commit, and wait while the store is behind. The project exists from then on.
  //
  // A report whose id the project has, or had within the resend window, is a duplicate and changes
  // nothing. A loss counter keeps the largest total that it was given. After a failure the caller
  // cannot tell what was stored, and may try again.
  //
  // Each new report is passed to ApplyReport, so a resolved issue may regress.
  virtual absl::StatusOr<std::vector<Added>> Add(const WriteBatch& batch) = 0;

  // Returns those of `hashes` whose text the project lacks, in the order given. No sweep removes
  // the others for a minute, so that reports can name them.
  virtual absl::StatusOr<std::vector<std::string>> MissingSources(
      std::string_view project, const std::vector<std::string>& hashes) = 0;

  // Adds the request's files to its release, or replaces them. Their chunks must already be stored
  // as sources.
  virtual absl::Status AddUploads(std::string_view project, const v1::UploadRequest& request) = 0;

  // Adds or replaces debug files, but never replaces one that has DWARF by one that has none.
  // Patterns that name none of their builds move up to the new version. Returns the releases of the
  // patterns that name any.
  virtual absl::StatusOr<std::vector<std::string>> AddDebugFiles(
      std::string_view project, const std::vector<DebugFile>& files) = 0;

  // Returns some of a release's patterns whose `uploads` is below `version`. The result is empty
  // only if there are none.
  virtual absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(std::string_view project,
                                                                    std::string_view release,
                                                                    int64_t version) = 0;

  // Gives the stored patterns that have these ids these stacks and issues, unless their `uploads`
  // is already as high. Triage follows the reports, by IssueGraph::MoveReports. Returns how many
  // reports now have other stacks.
  virtual absl::StatusOr<uint64_t> ReplacePatterns(std::string_view project,
                                                   const std::vector<PatternRecord>& patterns,
                                                   int64_t now_unix_nanos) = 0;
};

}  // namespace treefall
