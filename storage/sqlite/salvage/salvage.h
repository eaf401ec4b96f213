// Copies all that can be read of a damaged database into a new one.
#pragma once

#include <cstdint>
#include <filesystem>
#include <string>
#include <vector>

#include "absl/status/statusor.h"
#include "storage/model/records.h"

namespace treefall::sqlite {

// The daemon's functions that derive stored data from a report.
struct Derivations {
  ReportDescriber describe;
  v1::Report (*outline_of)(const v1::Report& report, const v1::Origin& origin);
  std::string (*names_of)(const v1::Report& outline);
};

struct SalvageResult {
  int64_t reports = 0, issues = 0;  // In the new database.
  int64_t lost_reports = 0;
  int64_t reports_with_lost_frames = 0;
  std::vector<std::string> damaged_tables;
};

// Never writes to `from` or beside it. `to` appears only once it is complete, and has the newest
// schema. FailedPrecondition if `from` is in use, or is not a database that this Treefall can use.
absl::StatusOr<SalvageResult> Salvage(const std::filesystem::path& from,
                                      const std::filesystem::path& to,
                                      const Derivations& derivations);

}  // namespace treefall::sqlite
