#include "daemon/service/ingest/reprocess.h"

#include "analysis/remap/remapper.h"
#include "common/clock.h"
#include "common/status_macros.h"
#include "daemon/service/ingest/patterns.h"
#include "daemon/service/remap/project_library.h"

namespace treefall {
namespace {

// Puts each frame back as it was sent, and its code in `cache`.
absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> RestoreFrames(const std::string& project,
                                                                       IngestStore& store,
                                                                       v1::Report& outline,
                                                                       ProjectCache& cache) {
  std::vector<ContentId> ids;
  for (v1::Stack& stack : *outline.mutable_stacks()) {
    for (v1::Frame& frame : *stack.mutable_frames()) {
      UndoRemap(frame);
      if (frame.code() != 0) ids.push_back(frame.code());
    }
  }
  TREEFALL_ASSIGN(auto codes, store.GetCodes(project, ids));
  for (const auto& [id, code] : codes) {
    SharedRecord record(code.SerializeAsString());
    record.id = id;
    cache.codes.Keep(id, std::move(record), code.ByteSizeLong());
  }
  for (v1::Stack& stack : *outline.mutable_stacks()) {
    for (v1::Frame& frame : *stack.mutable_frames()) {
      if (const auto code = codes.find(frame.code()); code != codes.end()) {
        NameFrame(code->second, frame);
      }
    }
  }
  return codes;
}

}  // namespace

absl::StatusOr<uint64_t> MendRelease(const std::string& project, const std::string& release,
                                     IngestStore& store, AnalysisCache& analyses,
                                     OnceCache& texts) {
  for (uint64_t mended = 0;;) {
    ProjectLibrary library(project, store, texts);
    TREEFALL_ASSIGN(const int64_t version, library.UploadsVersion(release));
    TREEFALL_ASSIGN(std::vector<StoredPattern> stored,
                    store.PatternsBefore(project, release, version));
    if (stored.empty()) return mended;

    const std::shared_ptr<ProjectCache> cache = analyses.For(project);
    std::vector<PatternRecord> patterns;
    for (StoredPattern& each : stored) {
      TREEFALL_ASSIGN(const auto codes, RestoreFrames(project, store, each.outline, *cache));
      const auto code_of = [&](ContentId id) {
        const auto found = codes.find(id);
        return found != codes.end() ? &found->second : nullptr;
      };
      TREEFALL_ASSIGN(
          patterns.emplace_back(),
          MakePattern(each.id, project, std::move(each.outline), code_of, library, *cache));
    }
    TREEFALL_ASSIGN(const uint64_t changed,
                    store.ReplacePatterns(project, patterns, NowUnixNanos()));
    mended += changed;
  }
}

}  // namespace treefall
