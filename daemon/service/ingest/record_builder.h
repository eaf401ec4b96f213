// Turns reports into the records that the store takes. Most of the work is on a report's pattern:
// the part that stays the same when the failure repeats.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "absl/status/statusor.h"
#include "analysis/remap/remapper.h"
#include "common/clock.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/ingest/batch_codes.h"
#include "daemon/service/ingest/project_rules.h"
#include "daemon/service/remap/project_library.h"
#include "storage/model/records.h"

namespace treefall {

// Symbolizes and remaps the frames of an outline, and computes its issue keys. The outline's stacks
// must be decoded, and their codes must be in `cache`. Fails only in an outage of the store. After
// any other error or exception, the pattern is postponed, and has what could be made without the
// part that failed. `make_outline` is called again after an exception.
absl::StatusOr<BuiltPattern> BuildPattern(ContentId id, const std::string& project,
                                          const v1::GroupingRules& rules,
                                          absl::FunctionRef<v1::Report()> make_outline,
                                          Remapper::CodeOf code_of, ProjectLibrary& library,
                                          ProjectCache& cache);

// Adds the report's message shapes, messages and tags to a record that already has its pattern.
void AddMessagesAndTags(const v1::Report& report, ReportRecord& record);

// Builds the records of one batch's reports. A pattern that the project has sent before costs one
// hash and one lookup. Not thread-safe. The arguments must outlive it.
class RecordBuilder {
 public:
  RecordBuilder(const std::string& project, const ProjectRules& rules, const v1::Origin& origin,
                BatchCodes& codes, ProjectLibrary& library, ProjectCache& cache)
      : project_(project),
        rules_(rules),
        origin_(origin),
        origin_record_(std::make_shared<const OriginRecord>(origin)),
        codes_(codes),
        library_(library),
        cache_(cache) {}

  // Takes a valid report whose sources are all available. Fails as BuildPattern does.
  absl::StatusOr<std::shared_ptr<const PatternRecord>> PatternOf(v1::Report& report);
  // Consumes a report that was passed to PatternOf. `locals` is passed to PackBody.
  ReportRecord Build(v1::Report& report, std::shared_ptr<const PatternRecord> pattern,
                     std::span<const std::string_view> locals);

 private:
  void DecodeTrail(v1::Stack& trail, ReportRecord& record);

  const std::string& project_;
  const ProjectRules& rules_;
  const v1::Origin& origin_;
  const std::shared_ptr<const OriginRecord> origin_record_;
  BatchCodes& codes_;
  ProjectLibrary& library_;
  ProjectCache& cache_;
  const int64_t now_ = NowUnixNanos();
  std::string scratch_;
  // These stay out of `cache_`, so that the next request tries again.
  absl::flat_hash_map<uint64_t, std::shared_ptr<const BuiltPattern>> postponed_;
};

// Returns the distinct type, file and function names, one per line, for text search.
std::string SearchableNames(const v1::Report& outline);

}  // namespace treefall
