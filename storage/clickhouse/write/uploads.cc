#include <algorithm>
#include <set>

#include "storage/clickhouse/db/cluster.h"
#include "storage/clickhouse/write/updates.h"

namespace treefall::clickhouse {
namespace {

void Revise(Draft& draft, const Book& book, const std::string& release, bool is_removal,
            const std::vector<std::string>& builds = {}) {
  RevisionFact revision;
  revision.set_release(release);
  revision.set_order(Stamp());
  revision.set_is_removal(is_removal);
  revision.mutable_builds()->Assign(builds.begin(), builds.end());
  draft.Put(book.key(), Random(), std::move(revision));
}

bool IsSame(const v1::UploadedFile& a, const v1::UploadedFile& b) {
  return a.SerializeAsString() == b.SerializeAsString();
}

template <typename Builds>
bool NamesAny(const PatternFact& pattern, const Builds& builds) {
  return std::ranges::find_first_of(pattern.builds(), builds) != pattern.builds().end();
}

}  // namespace

void AddUploads(Draft& draft, const Book& book, const v1::UploadRequest& request) {
  bool is_changed = false;
  for (const v1::UploadedFile& file : request.files()) {
    const uint64_t key = KeyOf(request.release(), file.path());
    if (const auto* known = book.Find<FileFact>(key);
        known != nullptr && IsSame(known->file(), file))
      continue;
    FileFact fact;
    fact.set_release(request.release());
    *fact.mutable_file() = file;
    draft.Put(book.key(), key, std::move(fact));
    is_changed = true;
  }
  if (is_changed) Revise(draft, book, request.release(), false);
  ReleaseFact release;
  release.set_name(request.release());
  release.set_uploaded_unix_nanos(ClockNanos());
  draft.Put(book.key(), IdOfContent(request.release()), std::move(release));
}

std::vector<std::string> AddDebugFiles(Draft& draft, const Book& book,
                                       const std::vector<DebugFile>& files) {
  std::vector<std::string> builds, changed;
  for (const DebugFile& each : files) {
    const uint64_t key = IdOfContent(builds.emplace_back(each.build_id));
    DebugFact fact = draft.Get<DebugFact>(book.key(), key);
    if (!fact.has_file() ||
        (!IsSame(fact.file(), each.file) && (each.has_dwarf || !fact.has_dwarf()))) {
      fact.set_build(each.build_id);
      fact.set_has_dwarf(each.has_dwarf);
      *fact.mutable_file() = each.file;
      changed.push_back(each.build_id);
    }
    fact.set_uploaded_unix_nanos(ClockNanos());
    draft.Put(book.key(), key, std::move(fact));
  }
  if (!changed.empty()) Revise(draft, book, "", false, changed);
  std::set<std::string> releases;
  for (const Pattern& pattern : book.Patterns()) {
    if (NamesAny(*pattern.fact, builds)) releases.insert(pattern.fact->release());
  }
  return {releases.begin(), releases.end()};
}

void RemoveUploads(Draft& draft, const Book& book, const std::string& release) {
  for (const auto& [key, file] : book.All<FileFact>()) {
    if (file->release() == release) draft.Erase<FileFact>(book.key(), key);
  }
  draft.Erase<ReleaseFact>(book.key(), IdOfContent(release));
  Revise(draft, book, release, true);
}

void RemoveDebugFile(Draft& draft, const Book& book, const std::string& build_id) {
  draft.Erase<DebugFact>(book.key(), IdOfContent(build_id));
  Revise(draft, book, "", true);
}

std::vector<const RevisionFact*> RevisionsOf(const Book& book, std::string_view release) {
  std::vector<const RevisionFact*> revisions;
  for (const auto& [key, revision] : book.All<RevisionFact>()) {
    if (revision->release().empty() || revision->release() == release)
      revisions.push_back(revision);
  }
  std::ranges::sort(revisions, {}, &RevisionFact::order);
  return revisions;
}

int64_t VersionOf(const PatternFact& pattern, const std::vector<const RevisionFact*>& revisions) {
  int64_t version = pattern.uploads();
  for (; version < std::ssize(revisions); ++version) {
    const RevisionFact& next = *revisions[version];
    if (!next.is_removal() && (!next.release().empty() || NamesAny(pattern, next.builds()))) break;
  }
  return version;
}

ReleaseUploads GetUploads(const Book& book, std::string_view release) {
  ReleaseUploads uploads{std::ssize(RevisionsOf(book, release))};
  for (const auto& [key, fact] : book.All<FileFact>()) {
    if (fact->release() == release) uploads.files.push_back(fact->file());
  }
  std::ranges::sort(uploads.files, {}, &v1::UploadedFile::path);
  return uploads;
}

}  // namespace treefall::clickhouse
