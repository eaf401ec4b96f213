// Removes the ids of removed reports.
#include "storage/sqlite/retention/steps.h"

namespace treefall::sqlite {
namespace {

constexpr uint64_t kTombstoneBytes = 32;
constexpr int64_t kTombstonesPerStep = 20'000;

// Returns the last expired batch of tombstones, or 0 if too few have expired to justify a full
// scan.
absl::StatusOr<int64_t> LastExpiredBatch(Connection& connection, int64_t received_before) {
  TREEFALL_ASSIGN(const int64_t all, connection.IntegerOrZero("SELECT sum(ids) FROM graves"));
  int64_t last = 0, expired = 0;
  TREEFALL_TRY(connection.While("SELECT number, time, ids FROM graves ORDER BY number", {},
                                [&](const Row& row) {
                                  if (row.Integer(1) >= received_before) return false;
                                  last = row.Integer(0);
                                  expired += row.Integer(2);
                                  return true;
                                }));
  return expired > all / 8 ? last : 0;
}

// Returns each project's last batch to remove.
absl::StatusOr<std::map<int64_t, int64_t>> LastExcessBatches(Connection& connection,
                                                             int64_t project, uint64_t max_ids) {
  std::map<int64_t, int64_t> last;
  TREEFALL_ASSIGN(const uint64_t all, connection.IntegerOrZero("SELECT sum(ids) FROM graves"));
  if (all <= max_ids) return last;
  std::map<uint64_t, uint64_t> ids;
  std::map<uint64_t, std::map<int64_t, uint64_t>> batches;
  TREEFALL_TRY(connection.ForEach("SELECT project, grave FROM tombstones WHERE ? IN (-1, project)",
                                  {project}, [&](const Row& row) {
                                    ++ids[row.Integer(0)];
                                    ++batches[row.Integer(0)][row.Integer(1)];
                                  }));
  const uint64_t kept = IdsToKeep(ids, max_ids);
  for (auto [owner, left] : ids) {
    for (auto batch = batches[owner].begin(); left > kept; left -= batch++->second)
      last[Signed(owner)] = batch->first;
  }
  return last;
}

absl::Status DeleteTombstones(Database& database, int64_t project, int64_t last_batch) {
  const std::string end(17, '\xff');  // Greater than any id.
  std::string next;
  return database.StepWhile([&](Connection& writer) -> absl::StatusOr<bool> {
    const std::string first = std::exchange(next, end);
    TREEFALL_TRY(writer.ForEach(
        "SELECT id FROM tombstones WHERE project = ? AND id >= ? ORDER BY id LIMIT 1 OFFSET ?",
        {project, first, database.StepSize(kTombstonesPerStep)},
        [&](const Row& row) { next = row.String(0); }));
    std::map<int64_t, int64_t> deleted;
    TREEFALL_TRY(writer.ForEach(
        "DELETE FROM tombstones WHERE project = ? AND id >= ? AND id < ? AND grave <= ?"
        " RETURNING grave",
        {project, first, next, last_batch}, [&](const Row& row) { ++deleted[row.Integer(0)]; }));
    for (const auto& [batch, ids] : deleted) {
      TREEFALL_TRY(writer.Run("UPDATE graves SET ids = ids - ? WHERE number = ?", {ids, batch}));
      TREEFALL_TRY(writer.Run("DELETE FROM graves WHERE number = ? AND ids <= 0", {batch}));
    }
    return next != end;
  });
}

}  // namespace

absl::Status ExpireTombstones(Database& database, int64_t received_before) {
  TREEFALL_ASSIGN(const int64_t last_batch, database.Read(LastExpiredBatch, received_before));
  if (last_batch == 0) return absl::OkStatus();
  TREEFALL_ASSIGN(const std::vector<int64_t> projects, database.Read([](Connection& reader) {
    return reader.Integers("SELECT number FROM projects", {});
  }));
  for (const int64_t project : projects)
    TREEFALL_TRY(DeleteTombstones(database, project, last_batch));
  // The batches that are left held ids of deleted projects.
  return database.Step([&](Connection& writer) {
    return writer.Run("DELETE FROM graves WHERE number <= ? AND time < ?",
                      {last_batch, received_before});
  });
}

absl::Status LimitTombstones(Database& database, int64_t project, uint64_t max_bytes) {
  TREEFALL_ASSIGN(const auto last_batches,
                  database.Read(LastExcessBatches, project, max_bytes / kTombstoneBytes));
  for (const auto& [owner, last_batch] : last_batches)
    TREEFALL_TRY(DeleteTombstones(database, owner, last_batch));
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
