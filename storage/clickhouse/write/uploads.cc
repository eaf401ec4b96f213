#include <algorithm>
#include <set>

#include "storage/clickhouse/db/cluster.h"
#include "storage/clickhouse/write/updates.h"

namespace treefall::clickhouse {
namespace {

void AddRevision(Draft& draft, const Project& project, const std::string& release, bool is_removal,
                 const std::vector<std::string>& builds = {}) {
  RevisionFact revision;
  revision.set_release(release);
  revision.set_order(NextStamp());
  revision.set_is_removal(is_removal);
  revision.mutable_builds()->Assign(builds.begin(), builds.end());
  draft.Put(project.key(), Random(), std::move(revision));
}

bool IsSameFile(const v1::UploadedFile& a, const v1::UploadedFile& b) {
  return a.SerializeAsString() == b.SerializeAsString();
}

template <typename Builds>
bool UsesAnyBuild(const PatternFact& pattern, const Builds& builds) {
  return std::ranges::find_first_of(pattern.builds(), builds) != pattern.builds().end();
}

}  // namespace

void AddUploads(Draft& draft, const Project& project, const v1::UploadRequest& request) {
  bool is_changed = false;
  for (const v1::UploadedFile& file : request.files()) {
    const uint64_t key = KeyOf(request.release(), file.path());
    if (const auto* known = project.Find<FileFact>(key);
        known != nullptr && IsSameFile(known->file(), file))
      continue;
    FileFact fact;
    fact.set_release(request.release());
    *fact.mutable_file() = file;
    draft.Put(project.key(), key, std::move(fact));
    is_changed = true;
  }
  if (is_changed) AddRevision(draft, project, request.release(), false);
  ReleaseFact release;
  release.set_name(request.release());
  release.set_uploaded_unix_nanos(ClockNanos());
  draft.Put(project.key(), IdOfContent(request.release()), std::move(release));
}

std::vector<std::string> AddDebugFiles(Draft& draft, const Project& project,
                                       const std::vector<DebugFile>& files) {
  std::vector<std::string> builds, changed;
  for (const DebugFile& each : files) {
    const uint64_t key = IdOfContent(builds.emplace_back(each.build_id));
    DebugFact fact = draft.Get<DebugFact>(project.key(), key);
    if (!fact.has_file() ||
        (!IsSameFile(fact.file(), each.file) && (each.has_dwarf || !fact.has_dwarf()))) {
      fact.set_build(each.build_id);
      fact.set_has_dwarf(each.has_dwarf);
      *fact.mutable_file() = each.file;
      changed.push_back(each.build_id);
    }
    fact.set_uploaded_unix_nanos(ClockNanos());
    draft.Put(project.key(), key, std::move(fact));
  }
  if (!changed.empty()) AddRevision(draft, project, "", false, changed);
  std::set<std::string> releases;
  for (const Pattern& pattern : project.Patterns()) {
    if (UsesAnyBuild(*pattern.fact, builds)) releases.insert(pattern.fact->release());
  }
  return {releases.begin(), releases.end()};
}

void RemoveUploads(Draft& draft, const Project& project, const std::string& release) {
  for (const auto& [key, file] : project.All<FileFact>()) {
    if (file->release() == release) draft.Erase<FileFact>(project.key(), key);
  }
  draft.Erase<ReleaseFact>(project.key(), IdOfContent(release));
  AddRevision(draft, project, release, true);
}

void RemoveDebugFile(Draft& draft, const Project& project, const std::string& build_id) {
  draft.Erase<DebugFact>(project.key(), IdOfContent(build_id));
  AddRevision(draft, project, "", true);
}

std::vector<const RevisionFact*> RevisionsOf(const Project& project, std::string_view release) {
  std::vector<const RevisionFact*> revisions;
  for (const auto& [key, revision] : project.All<RevisionFact>()) {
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
    if (!next.is_removal() && (!next.release().empty() || UsesAnyBuild(pattern, next.builds())))
      break;
  }
  return version;
}

ReleaseUploads GetUploads(const Project& project, std::string_view release) {
  ReleaseUploads uploads{std::ssize(RevisionsOf(project, release))};
  for (const auto& [key, fact] : project.All<FileFact>()) {
    if (fact->release() == release) uploads.files.push_back(fact->file());
  }
  std::ranges::sort(uploads.files, {}, &v1::UploadedFile::path);
  return uploads;
}

}  // namespace treefall::clickhouse
