// Implements RecordStore on the table `records`.
#include "storage/sqlite/write/updates.h"

#include "common/status_macros.h"
#include "storage/sqlite/db/ids.h"

namespace treefall::sqlite {

// Selects the records of kind ?2 in the project named ?1. An empty name means no project.
#define TREEFALL_RECORDS                                                                         \
  " FROM records WHERE project = iif(?1 = '', 0, (SELECT number FROM projects WHERE name = ?1))" \
  " AND kind = ?2"

absl::StatusOr<std::optional<std::string>> GetRecord(Connection& connection, const RecordId& id) {
  std::optional<std::string> value;
  TREEFALL_TRY(connection.ForEach("SELECT value" TREEFALL_RECORDS " AND key = ?3",
                                  {Text{id.project}, Text{id.kind}, id.key},
                                  [&](const Row& row) { value = row.String(0); }));
  return value;
}

absl::Status PutRecord(Connection& connection, const Record& record) {
  int64_t project = 0;
  if (!record.id.project.empty()) {
    TREEFALL_ASSIGN(project, GetOrCreateProject(connection, record.id.project));
  }
  return connection.Run(
      "INSERT INTO records (project, kind, key, value, version) VALUES (?1, ?2, ?3, ?4, 1)"
      " ON CONFLICT DO UPDATE SET value = ?4, version = version + 1",
      {project, Text{record.id.kind}, record.id.key, record.value});
}

absl::Status DeleteRecord(Connection& connection, const RecordId& id) {
  return connection.Run("DELETE" TREEFALL_RECORDS " AND key = ?3",
                        {Text{id.project}, Text{id.kind}, id.key});
}

absl::StatusOr<std::vector<Record>> ListRecords(Connection& connection, const std::string& kind,
                                                const std::string& project) {
  std::vector<Record> records;
  TREEFALL_TRY(connection.ForEach(
      "SELECT key, value" TREEFALL_RECORDS " ORDER BY key", {Text{project}, Text{kind}},
      [&](const Row& row) { records.push_back({{kind, project, row.String(0)}, row.String(1)}); }));
  return records;
}

}  // namespace treefall::sqlite
