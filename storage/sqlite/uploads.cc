#include "storage/sqlite/uploads.h"

#include "storage/sqlite/ids.h"
#include "storage/sqlite/pattern_reader.h"
#include "storage/status_macros.h"

namespace treefall::sqlite {

absl::Status AddUploads(Connection& connection, std::string_view project,
                        const v1::UploadRequest& request) {
  TREEFALL_ASSIGN(const int64_t number, MakeProject(connection, project));
  bool changed = false;
  for (const v1::UploadedFile& file : request.files()) {
    TREEFALL_TRY(connection.Run(
        "INSERT INTO uploads (project, release, path, message) VALUES (?1, ?2, ?3, ?4)"
        " ON CONFLICT DO UPDATE SET message = ?4 WHERE message != ?4",
        {number, request.release(), file.path(), file.SerializeAsString()}));
    changed = changed || connection.Changed();
  }
  if (!changed) return absl::OkStatus();
  return connection.Run(
      "INSERT INTO releases (project, name, uploads) VALUES (?, ?, 1)"
      " ON CONFLICT DO UPDATE SET uploads = uploads + 1",
      {number, request.release()});
}

absl::StatusOr<int64_t> UploadsVersion(Connection& connection, std::string_view project,
                                       std::string_view release) {
  TREEFALL_ASSIGN(
      const std::optional<int64_t> version,
      connection.Integer("SELECT uploads FROM projects p JOIN releases r ON r.project = p.number"
                         " WHERE p.name = ? AND r.name = ?",
                         {Text{project}, release}));
  return version.value_or(0);
}

absl::StatusOr<ReleaseUploads> GetUploads(Connection& connection, std::string_view project,
                                          std::string_view release) {
  ReleaseUploads uploads;
  TREEFALL_ASSIGN(uploads.version, UploadsVersion(connection, project, release));
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  TREEFALL_TRY(connection.ForEach("SELECT message FROM uploads WHERE project = ? AND release = ?",
                                  {number, release}, [&](const Row& row) {
                                    const bool parsed =
                                        uploads.files.emplace_back().ParseFromString(row.String(0));
                                    return parsed ? absl::OkStatus() : Damaged("upload");
                                  }));
  return uploads;
}

}  // namespace treefall::sqlite
