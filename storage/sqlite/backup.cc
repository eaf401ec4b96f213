#include "storage/sqlite/backup.h"

#include <fstream>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"

namespace treefall::sqlite {
namespace {

namespace fs = std::filesystem;

constexpr size_t kChunkBytes = size_t{1} << 20;

fs::path CopyOf(const fs::path& database) { return fs::absolute(database).concat("-copy"); }

}  // namespace

void RemoveBackupCopy(const fs::path& database) {
  std::error_code absent;
  fs::remove(CopyOf(database), absent);
  fs::remove(CopyOf(database).concat("-journal"), absent);
}

absl::Status Backup(Database& database, ChunkVisitor write) {
  const fs::path copy = CopyOf(database.file());
  TREEFALL_ASSIGN(const uint64_t needed, database.UsedBytes());
  std::error_code error;
  // To fill the disk would stop ingest.
  if (const uint64_t room = fs::space(copy.parent_path(), error).available;
      room < needed + needed / 8) {
    return absl::FailedPreconditionError(
        absl::StrCat("a backup needs ", (needed + needed / 8 + kChunkBytes) >> 20, " MiB in ",
                     copy.parent_path().string(), " while it runs, and ", room >> 20, " are free"));
  }
  const absl::Cleanup remove = [&] { RemoveBackupCopy(database.file()); };
  TREEFALL_ASSIGN(const auto reader, Connection::Open(database.file(), Connection::Mode::kRead));
  TREEFALL_TRY(reader->Run("VACUUM INTO ?", {Text{copy.native()}}));

  const uint64_t total = fs::file_size(copy, error);
  std::ifstream stream(copy, std::ios::binary);
  std::string chunk;
  for (uint64_t sent = 0; sent < total; sent += chunk.size()) {
    chunk.resize(std::min<uint64_t>(kChunkBytes, total - sent));
    if (!stream.read(chunk.data(), std::ssize(chunk))) {
      return absl::InternalError("cannot read " + copy.string());
    }
    TREEFALL_TRY(write(chunk, total));
  }
  return absl::OkStatus();
}

}  // namespace treefall::sqlite
