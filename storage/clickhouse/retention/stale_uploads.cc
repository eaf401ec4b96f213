#include "storage/clickhouse/retention/stale_uploads.h"

#include <algorithm>
#include <map>

#include "common/status_macros.h"
#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/write/uploads.h"

namespace treefall::clickhouse {
namespace {

// By the hash of a blob's project and key.
using BlobSizes = absl::flat_hash_map<uint64_t, uint64_t>;

void AddFile(const Book& book, const v1::UploadedFile& file, const BlobSizes& sizes,
             StoredUpload& upload) {
  constexpr uint64_t kFactBytes = 64;  // About what a file's fact takes beside its message.
  upload.own_bytes += kFactBytes + file.ByteSizeLong();
  for (const std::string& hash : file.chunks()) {
    const auto chunk = sizes.find(KeyOf({{book.key()}}, SourceKey(hash)));
    if (chunk != sizes.end()) upload.chunks.insert(*chunk);
  }
}

void AddUploadsOf(const Book& book, const Stock& stock, const BlobSizes& sizes,
                  std::vector<StoredUpload>& all) {
  std::map<std::string, StoredUpload> releases, builds;
  for (const auto& [key, release] : book.All<ReleaseFact>()) {
    const int64_t time = release->uploaded_unix_nanos();
    releases[release->name()] = {{book.name(), release->name(), true}, time, time};
  }
  for (const auto& [key, fact] : book.All<FileFact>()) {
    if (releases.contains(fact->release()))
      AddFile(book, fact->file(), sizes, releases[fact->release()]);
  }
  for (const auto& [key, debug] : book.All<DebugFact>()) {
    const int64_t time = debug->uploaded_unix_nanos();
    builds[debug->build()] = {{book.name(), debug->build(), false}, time, time};
    AddFile(book, debug->file(), sizes, builds[debug->build()]);
  }
  for (const Pattern& pattern : book.Patterns()) {
    const auto stored = stock.find(pattern.key);
    if (stored == stock.end()) continue;
    const auto use = [&](std::map<std::string, StoredUpload>& uploads, const std::string& name) {
      const auto found = uploads.find(name);
      if (found == uploads.end()) return;
      found->second.name.had_reports = true;
      found->second.used_unix_nanos =
          std::max(found->second.used_unix_nanos, stored->second.last_seen);
    };
    use(releases, pattern.fact->release());
    for (const std::string& build : pattern.fact->builds()) use(builds, build);
  }
  for (auto* uploads : {&releases, &builds}) {
    for (auto& [name, upload] : *uploads) all.push_back(std::move(upload));
  }
}

std::vector<StoredUpload> ListUploads(const View& view, const Stock& stock,
                                      const BlobSizes& sizes) {
  std::vector<StoredUpload> uploads;
  for (const Book& book : Book::AllIn(view.catalog())) AddUploadsOf(book, stock, sizes, uploads);
  return uploads;
}

// Returns 0 if it is gone.
int64_t UploadTime(const Book& book, const Swept::Upload& upload) {
  const uint64_t key = IdOfContent(upload.name);
  return upload.is_release ? book.catalog().Get<ReleaseFact>(book.key(), key).uploaded_unix_nanos()
                           : book.catalog().Get<DebugFact>(book.key(), key).uploaded_unix_nanos();
}

}  // namespace

absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(const View& view, Ledger& ledger,
                                                              int64_t uploaded_before,
                                                              uint64_t max_bytes) {
  std::vector<Swept::Upload> removed;
  const bool has_size_limit = max_bytes != UINT64_MAX;
  const auto may_go = [&](const StoredUpload& upload) {
    return has_size_limit || upload.uploaded_unix_nanos < uploaded_before;
  };
  if (std::ranges::none_of(ListUploads(view, {}, {}), may_go)) return removed;
  TREEFALL_ASSIGN(const Stock stock, TakeStock(view));
  BlobSizes sizes;
  if (has_size_limit) {
    TREEFALL_TRY(view.Query(
        "SELECT project, key, size FROM " + view.cluster().Table("blobs") + " WHERE key >= 's'",
        [&](Row& row) {
          const uint64_t project = row.Number();
          const uint64_t blob = KeyOf({{project}}, row.Bytes());
          sizes[blob] = row.Number();
        }));
  }
  const std::vector<StoredUpload> stale =
      ChooseStaleUploads(ListUploads(view, stock, sizes), uploaded_before, max_bytes);
  TREEFALL_TRY(ledger.Change([&](Draft& draft) {
    for (const StoredUpload& upload : stale) {
      const Book book(draft, upload.name.project);
      // It may have been uploaded again meanwhile.
      if (UploadTime(book, upload.name) != upload.uploaded_unix_nanos) continue;
      (upload.name.is_release ? RemoveUploads : RemoveDebugFile)(draft, book, upload.name.name);
      removed.push_back(upload.name);
    }
  }));
  return removed;
}

}  // namespace treefall::clickhouse
