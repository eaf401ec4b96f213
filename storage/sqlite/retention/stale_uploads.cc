#include "storage/sqlite/retention/stale_uploads.h"

#include <algorithm>

#include "absl/container/flat_hash_set.h"
#include "storage/sqlite/read/overviews.h"
#include "storage/sqlite/db/pattern_reader.h"
#include "storage/sqlite/write/uploads.h"

namespace treefall::sqlite {
namespace {

// Small rows take about this many times their bytes.
constexpr uint64_t kSlack = 2;

struct Upload {
  bool is_release;
  int64_t project;
  std::string name;  // A release, or a build id.
  int64_t uploaded;
  int64_t used;
  bool is_needed;
};

// The one that was used last comes first.
absl::StatusOr<std::vector<Upload>> ListUploads(Connection& connection) {
  std::vector<Upload> uploads;
  TREEFALL_TRY(connection.ForEach(
      "SELECT 1, project, name, uploaded, (SELECT max(last_seen) FROM patterns p"
      "  WHERE p.project = r.project AND release = name AND reports > removed)"
      " FROM releases r WHERE EXISTS (SELECT 1 FROM uploads WHERE project = r.project AND release "
      "= name)"
      " UNION ALL SELECT 0, project, build, uploaded, (SELECT max(last_seen) FROM builds b"
      "  JOIN patterns ON number = pattern WHERE b.project = d.project AND b.build = d.build)"
      " FROM debug_files d",
      {}, [&](const Row& row) {
        uploads.push_back({row.Integer(0) != 0, row.Integer(1), row.String(2), row.Integer(3),
                           std::max(row.Integer(3), row.Integer(4)), !row.IsNull(4)});
        return absl::OkStatus();
      }));
  std::ranges::sort(uploads, std::greater(), &Upload::used);
  return uploads;
}

using Chunks = absl::flat_hash_set<std::pair<int64_t, std::string>>;

// Adds its chunks that are not in `counted` to `more`, and returns their size with its rows'.
absl::StatusOr<uint64_t> Weigh(Connection& connection, const Upload& upload, const Chunks& counted,
                               Chunks& more) {
  constexpr Sql kOfRelease = "SELECT message FROM uploads WHERE project = ? AND release = ?";
  constexpr Sql kOfBuild = "SELECT message FROM debug_files WHERE project = ? AND build = ?";
  uint64_t bytes = 0;
  v1::UploadedFile file;
  TREEFALL_TRY(connection.ForEach(
      upload.is_release ? kOfRelease : kOfBuild, {upload.project, upload.name},
      [&](const Row& row) -> absl::Status {
        if (!file.ParseFromString(row.String(0))) return Damaged("upload");
        bytes += kSlack * (upload.name.size() + file.path().size() + row.Bytes(0).size());
        for (const std::string& hash : file.chunks()) {
          if (counted.contains({upload.project, hash}) ||
              !more.emplace(upload.project, hash).second)
            continue;
          TREEFALL_ASSIGN(const auto size,
                          connection.Integer(
                              "SELECT length(packed) FROM sources WHERE project = ? AND hash = ?",
                              {upload.project, hash}));
          bytes += size.value_or(0) + kSlack * 2 * hash.size();
        }
        return absl::OkStatus();
      }));
  return bytes;
}

absl::StatusOr<std::vector<Upload>> FindStale(Connection& connection, int64_t uploaded_before,
                                              uint64_t most_bytes) {
  TREEFALL_ASSIGN(std::vector<Upload> uploads, ListUploads(connection));
  std::vector<Upload> stale;
  Chunks counted;
  for (Upload& upload : uploads) {
    bool stays = upload.is_needed || upload.uploaded >= uploaded_before;
    if (stays && most_bytes != UINT64_MAX) {
      Chunks more;
      TREEFALL_ASSIGN(const uint64_t bytes, Weigh(connection, upload, counted, more));
      stays = bytes <= most_bytes;
      if (stays) {
        most_bytes -= bytes;
        counted.merge(more);
      }
    }
    if (!stays) stale.push_back(std::move(upload));
  }
  return stale;
}

}  // namespace

absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(Database& database,
                                                              int64_t uploaded_before,
                                                              uint64_t most_bytes) {
  TREEFALL_ASSIGN(const std::vector<Upload> stale,
                  database.Read(FindStale, uploaded_before, most_bytes));
  std::vector<Swept::Upload> removed;
  for (const Upload& upload : stale) {
    TREEFALL_ASSIGN(
        std::string project,
        database.Read(ReadText, Sql("SELECT name FROM projects WHERE number = ?"), upload.project));
    constexpr Sql kOfRelease = "SELECT uploaded FROM releases WHERE project = ? AND name = ?";
    constexpr Sql kOfBuild = "SELECT uploaded FROM debug_files WHERE project = ? AND build = ?";
    TREEFALL_TRY(database.Step([&](Connection& writer) -> absl::Status {
      // It may have been uploaded again meanwhile.
      TREEFALL_ASSIGN(
          const std::optional<int64_t> uploaded,
          writer.Integer(upload.is_release ? kOfRelease : kOfBuild, {upload.project, upload.name}));
      if (uploaded != upload.uploaded) return absl::OkStatus();
      removed.push_back({std::move(project), upload.name, upload.is_release, upload.is_needed});
      return (upload.is_release ? RemoveUploads : RemoveDebugFile)(writer, upload.project,
                                                                   upload.name);
    }));
  }
  return removed;
}

}  // namespace treefall::sqlite
