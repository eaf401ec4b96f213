#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include "absl/status/statusor.h"
#include "analysis/remap/remapper.h"
#include "common/clock.h"
#include "daemon/service/ingest/analysis_cache.h"
#include "daemon/service/ingest/batch_codes.h"
#include "daemon/service/remap/project_library.h"
#include "storage/model/records.h"

namespace treefall {

// Remaps the frames and keys the issues of an outline that has been given its stacks, with their
// frames whole. The codes that they name are in `cache`. It fails only if the store cannot be read.
absl::StatusOr<PatternRecord> MakePattern(ContentId id, const std::string& project,
                                          v1::Report outline, Remapper::CodeOf code_of,
                                          ProjectLibrary& library, ProjectCache& cache);

// Gives a record that has its pattern the shapes, messages and tags of its report.
void AddTexts(const v1::Report& report, ReportRecord& record);

// Makes the records of one batch's reports. A pattern that the project has sent before costs one
// hash and one look-up. For one thread; the arguments must outlive it.
class RecordMaker {
 public:
  RecordMaker(const std::string& project, const v1::Origin& origin, BatchCodes& codes,
              ProjectLibrary& library, ProjectCache& cache)
      : project_(project),
        origin_(origin),
        origin_record_(std::make_shared<const OriginRecord>(origin)),
        codes_(codes),
        library_(library),
        cache_(cache) {}

  // Takes apart a valid report that lacks no source, and whose `locals` are as PackBody has them.
  // It fails only if the store cannot be read.
  absl::StatusOr<ReportRecord> Make(v1::Report& report, std::span<const std::string_view> locals);

 private:
  absl::StatusOr<std::shared_ptr<const PatternRecord>> PatternOf(const v1::Report& report);
  void PlaceTrail(v1::Stack& trail, ReportRecord& record);

  const std::string& project_;
  const v1::Origin& origin_;
  const std::shared_ptr<const OriginRecord> origin_record_;
  BatchCodes& codes_;
  ProjectLibrary& library_;
  ProjectCache& cache_;
  const int64_t now_ = NowUnixNanos();
  std::string scratch_;
};

}  // namespace treefall
