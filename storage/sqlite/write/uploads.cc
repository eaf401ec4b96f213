// Stores uploaded files, and keeps each release's upload version.
#include "storage/sqlite/write/updates.h"

#include <set>

#include "common/status_macros.h"
#include "storage/sqlite/db/ids.h"

namespace treefall::sqlite {
namespace {

absl::Status RaiseVersion(Connection& connection, int64_t project, std::string_view release) {
  return connection.Run(
      "INSERT INTO releases (project, name, uploads) VALUES (?, ?, 1)"
      " ON CONFLICT DO UPDATE SET uploads = uploads + 1",
      {project, release});
}

// Raises the patterns' versions too, so that the change does not cause them to be reprocessed.
absl::Status RaiseDebugVersion(Connection& connection, int64_t project) {
  TREEFALL_TRY(RaiseVersion(connection, project, ""));
  return connection.Run("UPDATE patterns SET uploads = uploads + 1 WHERE project = ?", {project});
}

}  // namespace

absl::Status AddUploads(Connection& connection, std::string_view project,
                        const v1::UploadRequest& request) {
  TREEFALL_ASSIGN(const int64_t number, GetOrCreateProject(connection, project));
  bool changed = false;
  for (const v1::UploadedFile& file : request.files()) {
    TREEFALL_TRY(connection.Run(
        "INSERT INTO uploads (project, release, path, message) VALUES (?1, ?2, ?3, ?4)"
        " ON CONFLICT DO UPDATE SET message = ?4 WHERE message != ?4",
        {number, request.release(), file.path(), file.SerializeAsString()}));
    changed = changed || connection.Changed();
  }
  if (changed) TREEFALL_TRY(RaiseVersion(connection, number, request.release()));
  return connection.Run(
      "UPDATE releases SET uploaded = unixepoch() * 1000000000 WHERE project = ? AND name = ?",
      {number, request.release()});
}

absl::Status RemoveUploads(Connection& connection, int64_t project, std::string_view release) {
  TREEFALL_TRY(
      connection.Run("DELETE FROM uploads WHERE project = ? AND release = ?", {project, release}));
  TREEFALL_TRY(RaiseVersion(connection, project, release));
  return connection.Run(
      "UPDATE patterns SET uploads = uploads + 1 WHERE project = ? AND release = ?",
      {project, release});
}

absl::Status RemoveDebugFile(Connection& connection, int64_t project, std::string_view build_id) {
  TREEFALL_TRY(connection.Run("DELETE FROM debug_files WHERE project = ? AND build = ?",
                              {project, build_id}));
  return RaiseDebugVersion(connection, project);
}

absl::StatusOr<int64_t> UploadsVersion(Connection& connection, std::string_view project,
                                       std::string_view release) {
  return connection.IntegerOrZero(
      "SELECT sum(uploads) FROM projects p JOIN releases r ON r.project = p.number"
      " WHERE p.name = ? AND r.name IN (?, x'')",
      {Text{project}, release});
}

absl::StatusOr<ReleaseUploads> GetUploads(Connection& connection, std::string_view project,
                                          std::string_view release) {
  ReleaseUploads uploads;
  TREEFALL_ASSIGN(uploads.version, UploadsVersion(connection, project, release));
  TREEFALL_ASSIGN(const int64_t number, ProjectNumber(connection, project));
  TREEFALL_TRY(connection.ForEach(
      "SELECT message FROM uploads WHERE project = ? AND release = ?", {number, release},
      [&](const Row& row) { return row.Parse(0, "upload", uploads.files.emplace_back()); }));
  return uploads;
}

absl::StatusOr<std::vector<std::string>> AddDebugFiles(Connection& connection,
                                                       std::string_view project,
                                                       const std::vector<DebugFile>& files) {
  TREEFALL_ASSIGN(const int64_t number, GetOrCreateProject(connection, project));
  std::set<std::string> releases;
  std::set<int64_t> outdated;
  bool changed = false;
  for (const DebugFile& debug_file : files) {
    TREEFALL_TRY(connection.Run(
        "INSERT INTO debug_files (project, build, has_dwarf, message) VALUES (?1, ?2, ?3, ?4)"
        " ON CONFLICT DO UPDATE SET has_dwarf = ?3, message = ?4"
        " WHERE message != ?4 AND has_dwarf <= ?3",
        {number, debug_file.build_id, int64_t{debug_file.has_dwarf},
         debug_file.file.SerializeAsString()}));
    const bool is_new = connection.Changed();
    changed = changed || is_new;
    TREEFALL_TRY(
        connection.Run("UPDATE debug_files SET uploaded = unixepoch() * 1000000000"
                       " WHERE project = ? AND build = ?",
                       {number, debug_file.build_id}));
    TREEFALL_TRY(
        connection.ForEach("SELECT number, release FROM builds b JOIN patterns ON number = pattern"
                           " WHERE b.project = ? AND build = ?",
                           {number, debug_file.build_id}, [&](const Row& row) {
                             if (is_new) outdated.insert(row.Integer(0));
                             releases.insert(row.String(1));
                           }));
  }
  if (changed) TREEFALL_TRY(RaiseDebugVersion(connection, number));
  for (const int64_t pattern : outdated) {
    TREEFALL_TRY(
        connection.Run("UPDATE patterns SET uploads = uploads - 1 WHERE number = ?", {pattern}));
  }
  return std::vector(releases.begin(), releases.end());
}

absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(Connection& connection,
                                                             std::string_view project,
                                                             std::string_view build_id) {
  std::optional<v1::UploadedFile> file;
  TREEFALL_TRY(
      connection.ForEach("SELECT message FROM projects p JOIN debug_files d ON d.project = p.number"
                         " WHERE name = ? AND build = ?",
                         {Text{project}, build_id},
                         [&](const Row& row) { return row.Parse(0, "upload", file.emplace()); }));
  return file;
}

}  // namespace treefall::sqlite
