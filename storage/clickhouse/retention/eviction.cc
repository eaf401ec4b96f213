#include "storage/clickhouse/retention/eviction.h"

#include <algorithm>
#include <set>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/retention.h"
#include "storage/model/triage.h"

namespace treefall::clickhouse {
namespace {

constexpr uint64_t kIdBytes = 40;
// About this many of a pattern's arrivals are sampled to find its limit.
constexpr int64_t kSampleSize = 512;

std::string IsNotKept(const KeptReports& kept_reports) {
  std::vector<uint64_t> all;
  for (const auto& [pattern, some] : kept_reports) all.insert(all.end(), some.begin(), some.end());
  return "NOT " + Among("arrival", all);
}

// Erases patterns, and the issues that then have none. Returns the number of merge roots erased.
uint64_t ErasePatterns(Draft& draft, const Project& project, const std::vector<Pattern>& patterns) {
  std::set<uint64_t> roots;
  for (const Pattern& pattern : patterns) {
    if (draft.Get<PatternFact>(project.key(), pattern.key).generation() >= draft.generation())
      continue;
    std::ranges::copy(project.IssuesOf(*pattern.fact).roots, std::inserter(roots, roots.end()));
    draft.Erase<PatternFact>(project.key(), pattern.key);
  }
  for (const Pattern& pattern : project.Patterns()) {
    for (const uint64_t root : project.IssuesOf(*pattern.fact).roots) roots.erase(root);
  }
  for (const auto& [id, issue] : project.All<IssueFact>()) {
    if (issue->generation() >= draft.generation()) roots.erase(project.MergeRootOf(id));
  }
  std::set<uint64_t> issues;
  for (const auto& [id, issue] : project.All<IssueFact>()) {
    if (roots.contains(project.MergeRootOf(id))) issues.insert(id);
  }
  for (const uint64_t id : issues) {
    draft.Erase<IssueFact>(project.key(), id);
    draft.Erase<TriageState>(project.key(), id);
  }
  for (const auto& [key, change] : project.All<ChangeFact>()) {
    if (issues.contains(change->issue())) draft.Erase<ChangeFact>(project.key(), key);
  }
  for (const auto& [key, event] : project.All<IssueEventFact>()) {
    if (issues.contains(event->issue())) draft.Erase<IssueEventFact>(project.key(), key);
  }
  return roots.size();
}

// Returns the first and the newest report of each issue, which outlive the others.
absl::StatusOr<KeptReports> ReportsToKeep(const View& view) {
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, "1"));
  KeptReports kept;
  for (const Project& project : Project::AllIn(view.catalog())) {
    std::vector<PatternEnds> ends;
    for (const auto& [key, pattern] : project.Patterns()) {
      const auto total = totals.find(key);
      if (total == totals.end() || pattern->stacks() == 0) continue;
      ends.push_back({key, total->second.first, total->second.last()});
      for (const auto& membership : pattern->memberships())
        ends.back().issues.push_back(membership.issue());
    }
    KeepFirstAndNewest(ends, kept);
  }
  return kept;
}

// Sizes by the hash of a blob's project and key.
using BlobSizes = absl::flat_hash_map<uint64_t, uint64_t>;

void AddFile(const Project& project, const v1::UploadedFile& file, const BlobSizes& sizes,
             StoredUpload& upload) {
  constexpr uint64_t kFactBytes = 64;  // About what a file's fact takes beside its message.
  upload.overhead_bytes += kFactBytes + file.ByteSizeLong();
  for (const std::string& hash : file.chunks()) {
    const auto chunk = sizes.find(KeyOf({{project.key()}}, SourceKey(hash)));
    if (chunk != sizes.end()) upload.chunks.insert(*chunk);
  }
}

void AddUploadsOf(const Project& project, const UsageByPattern& usage, const BlobSizes& sizes,
                  std::vector<StoredUpload>& all) {
  std::map<std::string, StoredUpload> releases, builds;
  for (const auto& [key, release] : project.All<ReleaseFact>()) {
    const int64_t time = release->uploaded_unix_nanos();
    releases[release->name()] = {{project.name(), release->name(), true}, time, time};
  }
  for (const auto& [key, fact] : project.All<FileFact>()) {
    if (releases.contains(fact->release()))
      AddFile(project, fact->file(), sizes, releases[fact->release()]);
  }
  for (const auto& [key, debug] : project.All<DebugFact>()) {
    const int64_t time = debug->uploaded_unix_nanos();
    builds[debug->build()] = {{project.name(), debug->build(), false}, time, time};
    AddFile(project, debug->file(), sizes, builds[debug->build()]);
  }
  for (const Pattern& pattern : project.Patterns()) {
    const auto stored = usage.find(pattern.key);
    if (stored == usage.end()) continue;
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

std::vector<StoredUpload> ListUploads(const View& view, const std::string& name,
                                      const UsageByPattern& usage, const BlobSizes& sizes) {
  std::vector<StoredUpload> uploads;
  for (const Project& project : Project::AllIn(view.catalog())) {
    if (name.empty() || name == project.name()) AddUploadsOf(project, usage, sizes, uploads);
  }
  return uploads;
}

// Returns 0 if the upload has been removed.
int64_t UploadTime(const Project& project, const SweepResult::Upload& upload) {
  const uint64_t key = IdOfContent(upload.name);
  return upload.is_release ? project.Get<ReleaseFact>(key).uploaded_unix_nanos()
                           : project.Get<DebugFact>(key).uploaded_unix_nanos();
}

}  // namespace

absl::StatusOr<uint64_t> Evictor::Remove(const View& view, const std::string& where,
                                         const std::map<uint64_t, uint64_t>& limits,
                                         const KeptReports& kept_reports) {
  uint64_t removed = 0;
  for (auto next = limits.begin(); next != limits.end();) {
    std::map<uint64_t, uint64_t> some;
    KeptReports kept;
    // Each pattern has one limit and at most two kept reports.
    for (; next != limits.end() && some.size() < kMaxMutationValues / 2; ++next) {
      some.insert(*next);
      if (const auto found = kept_reports.find(next->first); found != kept_reports.end())
        kept.insert(*found);
    }
    const std::string to_delete =
        AllOf({where, view.IsCounted(), "arrival <= " + LookUp(kPatternOfRow, some, "0"),
               IsNotKept(kept)});
    uint64_t reports = 0;
    int64_t until = 0;
    const std::string sql = "SELECT count(), max(time)" + view.FromReports(to_delete);
    TREEFALL_TRY(db_.cluster.Query(sql, [&](Row& row) {
      reports = row.Number();
      until = row.Signed();
    }));
    if (reports == 0) continue;
    TREEFALL_TRY(counter_.RecordRemoval(until));
    TREEFALL_TRY(deleter_.DeleteReports(to_delete, ids_received_after_));
    removed += reports;
  }
  return removed;
}

absl::Status Evictor::Expire(const View& view, int64_t received_before) {
  const std::string is_old = absl::StrCat("received < ", received_before);
  std::map<uint64_t, uint64_t> limits;
  TREEFALL_TRY(
      view.Query("SELECT pattern, max(arrival)" + view.FromReports(is_old) + " GROUP BY pattern",
                 [&](Row& row) { limits.insert({row.Number(), row.Number()}); }));
  if (limits.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const KeptReports kept_reports, ReportsToKeep(view));
  TREEFALL_ASSIGN(const uint64_t removed, Remove(view, is_old, limits, kept_reports));
  swept_.expired_reports += removed;
  return absl::OkStatus();
}

absl::StatusOr<bool> Evictor::Downsample(const View& view, const Project& project, double used,
                                         double excess, int pass) {
  TREEFALL_ASSIGN(const UsageByPattern usage, MeasureUsage(view));
  TREEFALL_ASSIGN(const KeptReports kept_reports, ReportsToKeep(view));
  PatternInventory inventory;
  double estimate = 1;
  for (const Pattern& pattern : project.Patterns()) {
    const auto found = usage.find(pattern.key);
    if (found == usage.end()) continue;
    const PatternUsage& stored = found->second;

    PatternInventory::Pattern& row = inventory.patterns.emplace_back(PatternInventory::Pattern{
        static_cast<int64_t>(pattern.key), stored.reports, 0,
        static_cast<double>(stored.bytes) / static_cast<double>(stored.reports), kPatternBytes});
    for (const uint64_t root : project.IssuesOf(*pattern.fact).roots)
      row.merge_roots.push_back(static_cast<int64_t>(KeyOf(project.key(), root)));
    estimate += static_cast<double>(stored.bytes) + kPatternBytes;
  }
  inventory.Keep(kept_reports);
  // The plan corrects estimates that are too low. Here they may be too high, so scale them down.
  for (PatternInventory::Pattern& pattern : inventory.patterns) {
    pattern.bytes_per_report *= std::min(used / estimate, 1.0);
    pattern.overhead_bytes *= std::min(used / estimate, 1.0);
  }
  std::ranges::sort(inventory.patterns, {}, [&](const PatternInventory::Pattern& each) {
    return usage.at(each.number).last_seen;
  });
  const Downsampling plan = PlanDownsampling(inventory, used, excess, pass);

  if (plan.cuts.empty()) return plan.is_exhausted;

  std::map<uint64_t, uint64_t> cuts, strides, limits;
  for (const auto& [pattern, reports] : plan.cuts) {
    cuts[pattern] = reports;
    strides[pattern] = usage.at(pattern).reports / kSampleSize + 1;
  }
  const std::string stride = LookUp("pattern", strides, "0");
  const std::string sql =
      "SELECT pattern, arraySort(groupArray(arrival))" +
      view.FromReports(
          AllOf({stride + " > 0", "intHash64(arrival) % greatest(" + stride + ", 1) = 0",
                 IsNotKept(kept_reports)})) +
      " GROUP BY pattern";
  TREEFALL_TRY(view.Query(sql, [&](Row& row) {
    const uint64_t pattern = row.Number();
    for (size_t i = 0, size = row.Size(); i < size; ++i) {
      const uint64_t arrival = row.Number();
      if (i * strides[pattern] < cuts[pattern]) limits[pattern] = arrival;
    }
  }));
  TREEFALL_ASSIGN(const uint64_t removed, Remove(view, "", limits, kept_reports));
  swept_.downsampled_reports += removed;
  if (removed > 0) swept_.projects.insert(project.name());
  return plan.is_exhausted;
}

absl::Status Evictor::FoldHosts(const std::string& scope, int64_t kept) {
  TREEFALL_ASSIGN(const View view, db_.FreshView());
  if (!view.counts().has_removed_until()) return absl::OkStatus();
  // For each pattern, hosts that were last seen before this time lose their names.
  std::map<uint64_t, uint64_t> limits;
  const std::string hosts = Select({"pattern", "name", "max(last_seen)"}) +
                            view.FromCounts(AllOf({scope, IsBy(By::kHost), "notEmpty(name)"})) +
                            " GROUP BY c1, c2";
  TREEFALL_TRY(view.Query(
      absl::StrCat("SELECT c1, arrayElement(arraySort(groupArray(c3)), ", -1 - kept, ") FROM (",
                   hosts, ") WHERE ", Within("c3", {0, view.counts().removed_until()}),
                   " GROUP BY c1 HAVING count() > ", kept),
      [&](Row& row) { limits.insert({row.Number(), row.Number() + 1}); }));
  if (limits.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const KeptReports kept_reports, ReportsToKeep(view));
  const std::string sql =
      "SELECT pattern, min(time)" + view.FromReports(IsNotKept(kept_reports)) + " GROUP BY pattern";
  TREEFALL_TRY(view.Query(sql, [&](Row& row) {
    const auto limit = limits.find(row.Number());
    const uint64_t oldest = std::max<int64_t>(row.Signed(), 0);
    if (limit != limits.end()) limit->second = std::min(limit->second, oldest);
  }));
  // Sum the batches first, so that each host has one row with its last time.
  if (view.counts().batches_size() > 1) TREEFALL_TRY(counter_.RewriteAll({}));
  return counter_.RewriteAll({.host = absl::StrCat("if(last_seen >= 0 AND toUInt64(last_seen) < ",
                                                   LookUp("pattern", limits, "0"), ", '', name)")});
}

absl::Status Evictor::CollectIds(const std::string& scope, uint64_t max_bytes) {
  // Once a report that was not kept has been counted, only its id row is needed.
  TREEFALL_ASSIGN(const View view, db_.FreshView());
  TREEFALL_TRY(deleter_.Delete(
      "reports", AllOf({absl::StrCat("hour > ", kIdHour), "is_gone = 1", view.IsCounted()})));
  const std::string is_gone = AllOf({scope, absl::StrCat("hour = ", kIdHour, " AND is_gone = 1")});
  TREEFALL_TRY(
      deleter_.Delete("reports", absl::StrCat(is_gone, " AND received <= ", ids_received_after_)));
  const std::string from = " FROM " + db_.cluster.Table("reports") + " WHERE ";
  std::map<uint64_t, uint64_t> by_project;
  TREEFALL_TRY(
      db_.cluster.Query(absl::StrCat("SELECT project, count()", from, is_gone, " GROUP BY project"),
                        [&](Row& row) { by_project.insert({row.Number(), row.Number()}); }));
  const uint64_t kept = IdsToKeep(by_project, max_bytes / kIdBytes);
  for (const auto& [project, ids] : by_project) {
    if (ids <= kept) continue;
    const std::string where = absl::StrCat(is_gone, " AND project = ", project);
    const double share = 1 - static_cast<double>(kept) / static_cast<double>(ids);
    TREEFALL_ASSIGN(const uint64_t last,
                    db_.cluster.QueryNumber(absl::StrCat("SELECT toUInt64(quantile(", share,
                                                         ")(toFloat64(arrival)))", from, where)));
    TREEFALL_TRY(deleter_.Delete("reports", absl::StrCat(where, " AND arrival <= ", last)));
  }
  return absl::OkStatus();
}

absl::Status Evictor::RemoveIssues(const View& view, const Project& project, double share) {
  const std::string in_project = absl::StrCat("project = ", project.key());
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, in_project));
  TREEFALL_ASSIGN(const UsageByPattern usage, MeasureUsage(view));
  std::map<uint64_t, IssueUsage> by_root;
  for (const auto& [key, total] : totals) {
    const PatternFact* pattern = project.Find<PatternFact>(key);
    if (pattern == nullptr) continue;
    const double bytes =
        kPatternBytes + static_cast<double>(usage.contains(key) ? usage.at(key).bytes : 0);
    for (const uint64_t root : project.IssuesOf(*pattern).roots) {
      IssueUsage& issue = by_root[root];
      issue = {issue.reports + total.reports, std::max(issue.newest, total.newest),
               issue.bytes + bytes, IsTriaged(project.TriageOf(root))};
    }
  }
  std::vector<uint64_t> issues;
  for (const uint64_t root : ChooseIssuesToRemove(by_root, share))
    std::ranges::copy(project.MembersOf(root), std::back_inserter(issues));
  std::vector<Pattern> patterns = project.PatternsOf(issues);
  const auto skip_renewed = [&](const Catalog& catalog) {
    std::erase_if(patterns, [&](const Pattern& each) {
      return catalog.Get<PatternFact>(project.key(), each.key).generation() >=
             view.catalog().generation();
    });
  };
  skip_renewed(view.catalog());
  if (patterns.empty()) return absl::OkStatus();
  swept_.projects.insert(project.name());

  std::map<uint64_t, uint64_t> limits;
  for (const Pattern& pattern : patterns) limits[pattern.key] = INT64_MAX;
  TREEFALL_TRY(Remove(view, in_project, limits, {}).status());
  // New reports may have arrived and been counted during the removal.
  TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Fresh());
  skip_renewed(*catalog);
  TREEFALL_TRY(counter_.RewriteAll({.where = "NOT (" + ScopeOf(project, patterns) + ")"}));
  return db_.facts.Change([&](Draft& draft) {
    swept_.issues += ErasePatterns(draft, Project(draft, project.name()), patterns);
  });
}

absl::StatusOr<ProjectSizes> MeasureProjects(const View& view) {
  // The columns are compressed, so a row takes little more than its variable parts.
  constexpr int kRowBytes = 16;
  const auto from = [&](const char* table) { return " FROM " + view.cluster().Table(table); };
  const std::pair<std::string, std::string> tables[] = {
      {absl::StrCat("if(hour = ", kIdHour, ", 16, toInt64(", kSizeOfRow, ") - ",
                    kReportOverheadBytes, ")"),
       from("reports")},
      {"length(name) + length(message)", view.FromCounts("")},
      {"size + length(key) + length(names)", from("blobs")},
      {"length(value) + 16", from("facts")}};
  std::map<uint64_t, double> by_key;
  for (const auto& [size, table] : tables) {
    TREEFALL_TRY(view.Query(absl::StrCat("SELECT project, toInt64(sum(", size, " + ", kRowBytes,
                                         "))", table, " GROUP BY project"),
                            [&](Row& row) {
                              double& bytes = by_key[row.Number()];
                              bytes += static_cast<double>(row.Signed());
                            }));
  }
  ProjectSizes sizes;
  for (const Project& project : Project::AllIn(view.catalog()))
    sizes[project.name()] = by_key[project.key()];
  return sizes;
}

absl::StatusOr<std::vector<SweepResult::Upload>> RemoveStaleUploads(const View& view,
                                                                    FactTable& facts,
                                                                    const std::string& project,
                                                                    int64_t uploaded_before,
                                                                    uint64_t max_bytes) {
  std::vector<SweepResult::Upload> removed;
  const bool has_size_limit = max_bytes != UINT64_MAX;
  const auto may_remove = [&](const StoredUpload& upload) {
    return has_size_limit || upload.uploaded_unix_nanos < uploaded_before;
  };
  if (std::ranges::none_of(ListUploads(view, project, {}, {}), may_remove)) return removed;
  TREEFALL_ASSIGN(const UsageByPattern usage, MeasureUsage(view));
  BlobSizes sizes;
  if (has_size_limit) {
    const std::string sql =
        "SELECT project, key, size FROM " + view.cluster().Table("blobs") + " WHERE key >= 's'";
    TREEFALL_TRY(view.Query(sql, [&](Row& row) {
      const uint64_t owner = row.Number();
      const uint64_t blob = KeyOf({{owner}}, row.Bytes());
      sizes[blob] = row.Number();
    }));
  }
  const std::vector<StoredUpload> stale =
      ChooseStaleUploads(ListUploads(view, project, usage, sizes), uploaded_before, max_bytes);
  TREEFALL_TRY(facts.Change([&](Draft& draft) {
    for (const StoredUpload& upload : stale) {
      const Project owner(draft, upload.name.project);
      // It may have been uploaded again meanwhile.
      if (UploadTime(owner, upload.name) != upload.uploaded_unix_nanos) continue;
      (upload.name.is_release ? RemoveUploads : RemoveDebugFile)(draft, owner, upload.name.name);
      removed.push_back(upload.name);
    }
  }));
  return removed;
}

}  // namespace treefall::clickhouse
