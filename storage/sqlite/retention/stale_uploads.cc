// Applies retention to uploaded files.
#include "storage/sqlite/retention/steps.h"

#include <algorithm>

#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/write/updates.h"

namespace treefall::sqlite {
namespace {

absl::Status MeasureUpload(Connection& connection, int64_t project, StoredUpload& upload) {
  // A small row takes about this many times its size on disk.
  constexpr uint64_t kRowOverhead = 2;
  constexpr Sql kOfRelease = "SELECT message FROM uploads WHERE project = ? AND release = ?";
  constexpr Sql kOfBuild = "SELECT message FROM debug_files WHERE project = ? AND build = ?";
  const SweepResult::Upload& name = upload.name;
  v1::UploadedFile file;
  return connection.ForEach(
      name.is_release ? kOfRelease : kOfBuild, {project, name.name},
      [&](const Row& row) -> absl::Status {
        TREEFALL_TRY(row.Parse(0, "upload", file));
        upload.overhead_bytes +=
            kRowOverhead * (name.name.size() + file.path().size() + row.Bytes(0).size());
        for (const std::string& hash : file.chunks()) {
          TREEFALL_ASSIGN(const int64_t size,
                          connection.IntegerOrZero(
                              "SELECT length(packed) FROM sources WHERE project = ? AND hash = ?",
                              {project, hash}));
          upload.chunks[TagId(name.project, hash)] = size + kRowOverhead * 2 * hash.size();
        }
        return absl::OkStatus();
      });
}

absl::StatusOr<std::vector<StoredUpload>> ListUploads(Connection& connection, int64_t project,
                                                      bool with_sizes) {
  std::vector<StoredUpload> uploads;
  TREEFALL_TRY(connection.ForEach(
      "SELECT u.*, name FROM ("
      " SELECT 1, project, name AS upload, uploaded, (SELECT max(last_seen) FROM patterns p"
      "  WHERE p.project = r.project AND release = name AND reports > removed) FROM releases r"
      "  WHERE EXISTS (SELECT 1 FROM uploads WHERE project = r.project AND release = name)"
      " UNION ALL SELECT 0, project, build, uploaded, (SELECT max(last_seen) FROM builds b"
      "  JOIN patterns ON number = pattern WHERE b.project = d.project AND b.build = d.build)"
      "  FROM debug_files d) u JOIN projects ON number = u.project WHERE ? IN (-1, number)",
      {project}, [&](const Row& row) {
        uploads.push_back({{row.String(5), row.String(2), row.Integer(0) != 0, !row.IsNull(4)},
                           row.Integer(3),
                           std::max(row.Integer(3), row.Integer(4))});
        return with_sizes ? MeasureUpload(connection, row.Integer(1), uploads.back())
                          : absl::OkStatus();
      }));
  return uploads;
}

}  // namespace

absl::StatusOr<std::vector<SweepResult::Upload>> RemoveStaleUploads(Database& database,
                                                                    int64_t project,
                                                                    int64_t uploaded_before,
                                                                    uint64_t max_bytes) {
  constexpr Sql kOfRelease = "SELECT uploaded FROM releases WHERE project = ? AND name = ?";
  constexpr Sql kOfBuild = "SELECT uploaded FROM debug_files WHERE project = ? AND build = ?";
  TREEFALL_ASSIGN(auto uploads, database.Read(ListUploads, project, max_bytes != UINT64_MAX));
  std::vector<SweepResult::Upload> removed;
  for (const StoredUpload& upload :
       ChooseStaleUploads(std::move(uploads), uploaded_before, max_bytes)) {
    const SweepResult::Upload& name = upload.name;
    TREEFALL_TRY(database.Step([&](Connection& writer) -> absl::Status {
      TREEFALL_ASSIGN(const int64_t owner, ProjectNumber(writer, name.project));
      // The file may have been uploaded again since it was listed.
      TREEFALL_ASSIGN(const std::optional<int64_t> uploaded,
                      writer.Integer(name.is_release ? kOfRelease : kOfBuild, {owner, name.name}));
      if (uploaded != upload.uploaded_unix_nanos) return absl::OkStatus();
      removed.push_back(name);
      return (name.is_release ? RemoveUploads : RemoveDebugFile)(writer, owner, name.name);
    }));
  }
  return removed;
}

}  // namespace treefall::sqlite
