#include "storage/clickhouse/retention/stale_uploads.h"

#include <algorithm>
#include <map>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/write/uploads.h"

namespace treefall::clickhouse {
namespace {

// About what a file's fact takes beside its message.
constexpr uint64_t kFactBytes = 64;

struct Upload {
  Swept::Upload name;
  uint64_t project;
  int64_t uploaded;
  int64_t used;
  std::vector<const v1::UploadedFile*> files;
};

void AddUploadsOf(const Book& book, const Stock& stock, std::vector<Upload>& all) {
  std::map<std::string, Upload> releases, builds;
  for (const auto& [key, release] : book.All<ReleaseFact>()) {
    const int64_t time = release->uploaded_unix_nanos();
    releases[release->name()] = {{book.name(), release->name(), true}, book.key(), time, time};
  }
  for (const auto& [key, fact] : book.All<FileFact>()) {
    if (releases.contains(fact->release()))
      releases[fact->release()].files.push_back(&fact->file());
  }
  for (const auto& [key, debug] : book.All<DebugFact>()) {
    const int64_t time = debug->uploaded_unix_nanos();
    builds[debug->build()] = {
        {book.name(), debug->build(), false}, book.key(), time, time, {&debug->file()}};
  }
  for (const Pattern& pattern : book.Patterns()) {
    const auto stored = stock.find(pattern.key);
    if (stored == stock.end()) continue;
    const auto use = [&](std::map<std::string, Upload>& uploads, const std::string& name) {
      const auto found = uploads.find(name);
      if (found == uploads.end()) return;
      found->second.name.had_reports = true;
      found->second.used = std::max(found->second.used, stored->second.last_seen);
    };
    use(releases, pattern.fact->release());
    for (const std::string& build : pattern.fact->builds()) use(builds, build);
  }
  for (auto* uploads : {&releases, &builds}) {
    for (auto& [name, upload] : *uploads) all.push_back(std::move(upload));
  }
}

using Name = std::tuple<std::string, bool, std::string>;
using Times = std::map<Name, int64_t>;

Name NameOf(const Swept::Upload& upload) {
  return {upload.project, upload.is_release, upload.name};
}

Times TimesOf(const std::vector<Upload>& uploads) {
  Times times;
  for (const Upload& upload : uploads) times[NameOf(upload.name)] = upload.uploaded;
  return times;
}

using Sizes = absl::flat_hash_map<std::pair<uint64_t, std::string>, uint64_t>;

// Whether it fits in `room`, which it then takes. A chunk is paid for once.
bool Takes(const Upload& upload, Sizes& unpaid, uint64_t& room) {
  Sizes own;
  uint64_t bytes = 0;
  for (const v1::UploadedFile* file : upload.files) {
    bytes += kFactBytes + file->ByteSizeLong();
    for (const std::string& hash : file->chunks()) {
      const auto found = unpaid.find({upload.project, SourceKey(hash)});
      if (found != unpaid.end() && own.insert(*found).second) bytes += found->second;
    }
  }
  if (bytes > room) return false;
  room -= bytes;
  for (const auto& [chunk, size] : own) unpaid.erase(chunk);
  return true;
}

}  // namespace

absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(const View& view, Ledger& ledger,
                                                              int64_t uploaded_before,
                                                              uint64_t most_bytes) {
  std::vector<Swept::Upload> stale;
  std::vector<Upload> uploads;
  const std::vector<Book> books = Book::AllIn(view.catalog());
  for (const Book& book : books) AddUploadsOf(book, {}, uploads);
  const bool is_weighed = most_bytes != UINT64_MAX;
  if (std::ranges::none_of(uploads, [&](const Upload& each) {
        return is_weighed || each.uploaded < uploaded_before;
      })) {
    return stale;
  }
  TREEFALL_ASSIGN(const Stock stock, TakeStock(view));
  uploads.clear();
  for (const Book& book : books) AddUploadsOf(book, stock, uploads);
  std::ranges::sort(uploads, std::greater(), &Upload::used);
  Sizes unpaid;
  if (is_weighed) {
    TREEFALL_TRY(view.Query(
        "SELECT project, key, size FROM " + view.cluster().Table("blobs") + " WHERE key >= 's'",
        [&](Row& row) { unpaid.insert({{row.Number(), row.Text()}, row.Number()}); }));
  }
  for (const Upload& upload : uploads) {
    const bool is_wanted = upload.name.had_reports || upload.uploaded >= uploaded_before;
    if (!is_wanted || (is_weighed && !Takes(upload, unpaid, most_bytes)))
      stale.push_back(upload.name);
  }
  TREEFALL_TRY(ledger.Change([&](Draft& draft) {
    std::vector<Upload> now;
    for (const Book& book : Book::AllIn(draft)) AddUploadsOf(book, {}, now);
    const Times before = TimesOf(uploads), after = TimesOf(now);
    // It may have been uploaded again meanwhile.
    std::erase_if(stale, [&](const Swept::Upload& upload) {
      const auto found = after.find(NameOf(upload));
      return found == after.end() || found->second != before.at(found->first);
    });
    for (const Swept::Upload& upload : stale) {
      (upload.is_release ? RemoveUploads : RemoveDebugFile)(draft, Book(draft, upload.project),
                                                            upload.name);
    }
  }));
  return stale;
}

}  // namespace treefall::clickhouse
