#include "daemon/migration/salvage.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_join.h"
#include "common/status_macros.h"
#include "daemon/config/data_folder.h"
#include "daemon/service/ingest/outline.h"
#include "daemon/service/ingest/record_builder.h"
#include "storage/sqlite/salvage/check.h"
#include "storage/sqlite/salvage/salvage.h"

namespace treefall {

absl::Status CheckDatabase(const std::filesystem::path& database) {
  TREEFALL_ASSIGN(const std::vector<std::string> findings, sqlite::FindDamage(database));
  if (findings.empty()) {
    absl::PrintF("%s has no damage\n", database.string());
    return absl::OkStatus();
  }
  absl::PrintF("%s\n", absl::StrJoin(findings, "\n"));
  std::fflush(stdout);
  return absl::DataLossError(absl::StrCat(
      database.string(),
      " is damaged; restore a backup, or copy all that can be read into a new data folder with "
      "`treefalld --salvage DIR`"));
}

absl::Status SalvageDatabase(const std::filesystem::path& database,
                             const std::filesystem::path& folder) {
  const std::filesystem::path copy = folder / "treefall.db";
  for (const std::string& file : {copy.string(), copy.string() + "-wal"}) {
    if (std::error_code error; std::filesystem::exists(file, error))
      return absl::FailedPreconditionError(file + " exists; give a new folder in --salvage");
  }
  TREEFALL_ASSIGN(const auto lock, DataFolderLock::Take(folder));
  TREEFALL_ASSIGN(
      const sqlite::SalvageResult result,
      sqlite::Salvage(database, copy, {AddMessagesAndTags, OutlineOf, SearchableNames}));
  absl::PrintF("copied %d reports and %d issues to %s\n", result.reports, result.issues,
               copy.string());
  if (result.lost_reports > 0) absl::PrintF("lost %d reports\n", result.lost_reports);
  if (result.reports_with_lost_frames > 0)
    absl::PrintF("%d of the copied reports have lost frames\n", result.reports_with_lost_frames);
  const std::vector<std::string>& tables = result.damaged_tables;
  if (!tables.empty()) absl::PrintF("damaged tables: %s\n", absl::StrJoin(tables, ", "));
  if (std::ranges::count(tables, "records") + std::ranges::count(tables, "tokens") > 0) {
    absl::PrintF(
        "tokens may be lost, and a daemon with no token is open to all; check `treefall token "
        "list` before you expose it\n");
  }
  absl::PrintF("start the daemon with --data %s\n", folder.string());
  return absl::OkStatus();
}

}  // namespace treefall
