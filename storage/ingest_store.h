// The interfaces for writing reports and uploads, and for reading back their source files.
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

  // Returns the sources that the project has for `hashes`, in the order given.
  virtual absl::StatusOr<std::vector<v1::Source>> GetSources(
      std::string_view project, const std::vector<std::string>& hashes) = 0;
  // Returns the codes that the project has for `ids`.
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
  enum class Added {
    kStored,
    kDuplicate,
    kCounted,  // See ReportRecord::counted_under.
  };

  // Blocks until the batch is durable, and returns an outcome for each report. Concurrent calls may
  // share one commit, and wait while the store is behind. The project exists from then on.
  //
  // A report is a duplicate, and changes nothing, if the project has its id or had it within the
  // resend window. A loss counter keeps the largest total that it was given. After a failure the
  // caller cannot tell what was stored, and may retry.
  //
  // Each new report is passed to ApplyReport, so a resolved issue may regress.
  virtual absl::StatusOr<std::vector<Added>> Add(const WriteBatch& batch) = 0;

  // Returns the `hashes` whose text the project lacks, in the order given. The texts that it has
  // are protected from sweeps for a minute, so that reports can refer to them.
  virtual absl::StatusOr<std::vector<std::string>> MissingSources(
      std::string_view project, const std::vector<std::string>& hashes) = 0;

  // Adds the request's files to its release, or replaces them. Their chunks must already be stored
  // as sources.
  virtual absl::Status AddUploads(std::string_view project, const v1::UploadRequest& request) = 0;

  // Adds or replaces debug files, but never replaces a file that has DWARF by one that has none.
  // Patterns that use none of these builds advance to the new uploads version. Returns the releases
  // of the other patterns, which need reprocessing.
  virtual absl::StatusOr<std::vector<std::string>> AddDebugFiles(
      std::string_view project, const std::vector<DebugFile>& files) = 0;

  // Returns a batch of the release's patterns whose `uploads` is below `version`. The result is
  // empty only if there are no such patterns.
  virtual absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(std::string_view project,
                                                                      std::string_view release,
                                                                      int64_t version) = 0;

  // Returns the projects that have postponed patterns with stored reports.
  virtual absl::StatusOr<std::vector<std::string>> ProjectsWithPostponedPatterns() = 0;
  // Returns the next batch of those patterns. `after` is as for ListPatterns.
  virtual absl::StatusOr<std::vector<StoredPattern>> PostponedPatterns(std::string_view project,
                                                                       ContentId after) = 0;

  // Replaces the stored patterns that have the same ids as `patterns`, as ChooseReplacement says.
  // It leaves a pattern's service as it is. FollowReports carries triage over to the new issues,
  // and no issue event is emitted. Returns the number of reports that were changed.
  virtual absl::StatusOr<uint64_t> ReplacePatterns(
      std::string_view project, const std::vector<PatternRecord>& patterns, int64_t now_unix_nanos,
      ReprocessCause cause = ReprocessCause::kUpload) = 0;

  // Returns the next batch of the patterns that have stored reports: those of `issue` and of all
  // that share its merge root, or else those of the whole project. `after` is 0 at first, and then
  // the id of the last pattern returned. The result is empty only at the end.
  virtual absl::StatusOr<std::vector<StoredPattern>> ListPatterns(std::string_view project,
                                                                  std::optional<uint64_t> issue,
                                                                  ContentId after) = 0;

  // Returns a page of a pattern's stored reports. `page` is empty at first, and then the last
  // `next_page`. Moving reports does not shift the later pages.
  virtual absl::StatusOr<StoredReportPage> ListPatternReports(std::string_view project,
                                                              ContentId pattern,
                                                              const std::string& page) = 0;

  // Moves up to a page of reports, with their counts, from the pattern `from` to other patterns
  // that have the same leaves. It creates those that do not exist. It moves all the reports or
  // none, and skips any that are not in `from`. The counts of removed reports stay where they are.
  //
  // Triage follows as for ReprocessCause::kRules. The reports cause no regression and no issue
  // event, and ReportsAfter does not return them again. Returns the number of reports moved.
  virtual absl::StatusOr<uint64_t> MoveReports(std::string_view project, ContentId from,
                                               const std::vector<ReportMove>& moves,
                                               ReportDescriber describe,
                                               int64_t now_unix_nanos) = 0;
};

}  // namespace treefall
