#include "storage/sqlite/retention/purge.h"

#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/retention/garbage.h"
#include "storage/sqlite/retention/removal.h"

namespace treefall::sqlite {
namespace {

// NOLINTBEGIN(bugprone-suspicious-missing-comma): some take two lines.
constexpr Sql kDeletions[] = {
    "DELETE FROM reports WHERE arrival IN"
    " (SELECT arrival FROM reports WHERE project = ? LIMIT 2000)",
    "DELETE FROM sources WHERE rowid IN (SELECT rowid FROM sources WHERE project = ? LIMIT 16)",
    "DELETE FROM codes WHERE rowid IN (SELECT rowid FROM codes WHERE project = ? LIMIT 2000)",
    "DELETE FROM frames WHERE project = ?1"
    " AND id IN (SELECT id FROM frames WHERE project = ?1 LIMIT 2000)",
    "DELETE FROM nodes WHERE project = ?1"
    " AND id IN (SELECT id FROM nodes WHERE project = ?1 LIMIT 2000)",
    "DELETE FROM tombstones WHERE project = ?1"
    " AND id IN (SELECT id FROM tombstones WHERE project = ?1 LIMIT 20000)",
    "DELETE FROM origins WHERE project = ?",
    "DELETE FROM uploads WHERE project = ?",
    "DELETE FROM releases WHERE project = ?",
    "DELETE FROM debug_files WHERE project = ?",
    "DELETE FROM losses WHERE project = ?",
    "DELETE FROM records WHERE project = ?",
};
// NOLINTEND(bugprone-suspicious-missing-comma)

// Calls `remove` for each number that `some` finds, until it finds none.
absl::Status RemoveAll(Database& database, Sql some, int64_t project,
                       absl::Status (*remove)(Connection&, int64_t)) {
  return database.StepWhile([&](Connection& writer) -> absl::StatusOr<bool> {
    TREEFALL_ASSIGN(const std::vector<int64_t> numbers, writer.Integers(some, {project}));
    for (const int64_t number : numbers) TREEFALL_TRY(remove(writer, number));
    return !numbers.empty();
  });
}

}  // namespace

absl::StatusOr<bool> HideProject(Connection& connection, const std::string& name) {
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, name));
  if (number == 0) return false;
  TREEFALL_TRY(connection.Run("DELETE FROM projects WHERE number = ?", {number}));
  TREEFALL_TRY(connection.Run("INSERT INTO deleted_projects VALUES (?, 0)", {number}));
  TREEFALL_TRY(MakeProject(connection, "default").status());
  return true;
}

absl::Status PurgeProjects(Database& database) {
  TREEFALL_ASSIGN(const std::vector<int64_t> projects, database.Read([](Connection& reader) {
    return reader.Integers("SELECT number FROM deleted_projects WHERE NOT is_purged", {});
  }));
  for (const int64_t project : projects) {
    for (const Sql sql : kDeletions) TREEFALL_TRY(database.Repeat(sql, {project}));
    TREEFALL_TRY(RemoveAll(database, "SELECT number FROM patterns WHERE project = ? LIMIT 100",
                           project, DeletePattern));
    TREEFALL_TRY(RemoveAll(database, "SELECT head FROM issues WHERE project = ? LIMIT 200", project,
                           DeleteHead));
    TREEFALL_TRY(CollectWords(database));
    TREEFALL_TRY(database.Repeat(
        "UPDATE deleted_projects SET is_purged = 1 WHERE number = ? AND NOT is_purged", {project}));
    TREEFALL_TRY(database.Shrink());
  }
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
