#include "storage/clickhouse/retention/garbage_collector.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/blobs.h"

namespace treefall::clickhouse {
namespace {

constexpr char kBlobHash[] = "cityHash64(project, key)";

// Returns the key of the pattern that takes over this pattern's counts.
uint64_t HolderOf(const Project& project, const PatternFact& pattern) {
  std::vector<uint64_t> parts = {project.key(),
                                 DeploymentOf(pattern.release(), pattern.environment()),
                                 static_cast<uint64_t>(pattern.level())};
  for (const Membership& membership : pattern.memberships()) {
    parts.push_back(membership.issue());
    parts.insert(parts.end(), membership.shape_leaves().begin(), membership.shape_leaves().end());
  }
  return KeyOf(parts, "removed" + pattern.service());
}

std::vector<std::string> RootBlobs(const Project& project) {
  std::vector<std::string> roots;
  for (const Pattern& pattern : project.Patterns())
    roots.push_back(BlobKey(kStacksBlob, pattern.fact->stacks()));
  const auto add = [&](const auto& facts) {
    for (const auto& [key, fact] : facts)
      std::ranges::transform(fact->file().chunks(), std::back_inserter(roots), SourceKey);
  };
  add(project.All<FileFact>());
  add(project.All<DebugFact>());
  return roots;
}

}  // namespace

absl::StatusOr<UsageByPattern> MeasureUsage(const View& view) {
  UsageByPattern usage;
  const std::string sql = absl::StrCat("SELECT pattern, count(), sum(", kSizeOfRow, "), max(time)",
                                       view.FromReports(""), " GROUP BY pattern");
  TREEFALL_TRY(view.Query(sql, [&](Row& row) {
    usage.insert({row.Number(), PatternUsage{row.Signed(), row.Number(), row.Signed()}});
  }));
  return usage;
}

absl::StatusOr<View> GarbageCollector::Begin() {
  TREEFALL_TRY(db_.facts.Change([&](Draft& draft) {
    GenerationFact fact = draft.Get<GenerationFact>();
    generation_ = fact.generation() + 1;
    fact.set_generation(generation_);
    if (std::abs(now_ - fact.rotated_unix_nanos()) >= kMinuteNanos) {
      fact.set_leased_from(fact.next_leased_from());
      fact.set_next_leased_from(generation_);
      fact.set_rotated_unix_nanos(now_);
    }
    draft.Put(kGlobal, kSingleton, fact, generation_);
  }));
  // Every commit that ends after this has seen the generation.
  TREEFALL_TRY(Pause(db_.cluster.replica_lag()));
  return counter_.CountAll(now_);
}

absl::Status GarbageCollector::FoldPatterns(const View& view) {
  if (!view.counts().has_removed_until()) return absl::OkStatus();
  TREEFALL_ASSIGN(const UsageByPattern usage, MeasureUsage(view));
  std::vector<std::pair<uint64_t, uint64_t>> emptied;  // With their projects.
  std::map<uint64_t, uint64_t> holders;
  TREEFALL_TRY(db_.facts.Change([&](Draft& draft) {
    for (const Project& project : Project::AllIn(view.catalog())) {
      for (const auto& [key, fact] : project.Patterns()) {
        if (fact->stacks() == 0 || fact->generation() >= generation_ || usage.contains(key))
          continue;
        emptied.emplace_back(project.key(), key);
        const uint64_t holder = holders[key] = HolderOf(project, *fact);
        if (draft.Find<PatternFact>(project.key(), holder) != nullptr) continue;
        PatternFact bare = *fact;
        bare.clear_stacks();
        bare.clear_builds();
        draft.Put(project.key(), holder, std::move(bare));
      }
    }
  }));
  if (emptied.empty()) return absl::OkStatus();
  TREEFALL_TRY(counter_.RewriteAll({.pattern = LookUp("pattern", holders, "pattern")}));
  return db_.facts.Change([&](Draft& draft) {
    for (const auto& [project, key] : emptied) {
      if (draft.Get<PatternFact>(project, key).generation() < generation_)
        draft.Erase<PatternFact>(project, key);
    }
  });
}

absl::StatusOr<uint64_t> GarbageCollector::FindUnused(const View& view, const Project& project,
                                                      std::vector<uint64_t>& shared,
                                                      std::vector<uint64_t>& sources) {
  struct Blob {
    uint64_t hash, generation, size;
    std::vector<std::string> refs;
  };
  absl::flat_hash_map<std::string, Blob> unused;
  std::vector<std::string> reached = RootBlobs(project);
  const std::string in_project = absl::StrCat("project = ", project.key());
  const std::string sql =
      absl::StrCat("SELECT key, any(", kBlobHash, "), max(generation), any(size), any(refs) FROM ",
                   db_.cluster.Table("blobs"), " WHERE ", in_project, " GROUP BY key");
  TREEFALL_TRY(view.Query(sql, [&](Row& row) {
    const std::string key = row.Text();
    Blob& blob = unused[key] = {row.Number(), row.Number(), row.Number()};
    for (size_t refs = row.Size(); refs > 0; --refs) blob.refs.push_back(row.Text());
    if (blob.generation >= generation_ && !key.starts_with(kSourceBlob)) reached.push_back(key);
  }));
  if (unused.empty()) return 0;
  TREEFALL_TRY(view.Query("SELECT DISTINCT arrayJoin(codes)" + view.FromReports(in_project),
                          [&](Row& row) { reached.push_back(BlobKey(kCodeBlob, row.Number())); }));
  while (!reached.empty()) {
    auto blob = unused.extract(reached.back());
    reached.pop_back();
    if (blob) std::ranges::move(blob.mapped().refs, std::back_inserter(reached));
  }
  uint64_t leased = 0;
  for (const auto& [key, blob] : unused) {
    if (!key.starts_with(kSourceBlob)) {
      shared.push_back(blob.hash);
    } else if (blob.generation < view.catalog().Get<GenerationFact>().leased_from()) {
      sources.push_back(blob.hash);
    } else {
      leased += blob.size;
    }
  }
  return leased;
}

absl::StatusOr<ProjectSizes> GarbageCollector::CollectBlobs() {
  std::vector<uint64_t> shared, sources;
  ProjectSizes leased;
  TREEFALL_ASSIGN(const View start, db_.FreshView());
  for (const Project& each : Project::AllIn(start.catalog())) {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    TREEFALL_ASSIGN(const uint64_t bytes,
                    FindUnused(view, Project(view.catalog(), each.name()), shared, sources));
    if (bytes > 0) leased[each.name()] = static_cast<double>(bytes);
  }
  TREEFALL_TRY(
      deleter_.DeleteAmong("blobs", kBlobHash, shared, absl::StrCat("generation < ", generation_)));
  TREEFALL_TRY(deleter_.DeleteAmong(
      "blobs", kBlobHash, sources,
      absl::StrCat("generation < ", start.catalog().Get<GenerationFact>().leased_from())));
  return leased;
}

absl::Status GarbageCollector::FoldLosses(uint64_t max_bytes) {
  return db_.facts.Change([&](Draft& draft) {
    const std::vector<Project> projects = Project::AllIn(draft);
    std::map<uint64_t, uint64_t> bytes;
    for (const Project& project : projects) {
      for (const auto& [key, loss] : project.All<LossFact>())
        bytes[project.key()] += kLossOverheadBytes + loss->host().size();
    }
    const std::set<uint64_t> chosen = ChooseLossesToSum(bytes, max_bytes);
    for (const Project& project : projects) {
      if (!chosen.contains(project.key())) continue;
      uint64_t total = 0;
      for (const auto& [key, loss] : project.All<LossFact>()) {
        AddDropped(loss->total(), total);
        draft.Erase<LossFact>(project.key(), key);
      }
      LossFact sum;
      sum.set_total(total);
      if (total > 0) draft.Put(project.key(), kSingleton, sum);
    }
  });
}

absl::Status GarbageCollector::CollectFacts() {
  TREEFALL_TRY(deleter_.Merge("facts"));
  TREEFALL_ASSIGN(const int64_t second, db_.cluster.Watermark());
  const std::string is_old = StoredBefore(second - kErasureSeconds);
  const std::string hash = "cityHash64(project, kind, key)";
  std::vector<uint64_t> hashes;
  // All rows of a fact are deleted together, or an earlier version would win again.
  TREEFALL_TRY(db_.cluster.Query(
      absl::StrCat("SELECT ", hash, " AS mark FROM ", db_.cluster.Table("facts"), " WHERE ", is_old,
                   " GROUP BY mark HAVING bitAnd(max(version), ", kErased, ") != 0"),
      [&](Row& row) { hashes.push_back(row.Number()); }));
  return deleter_.DeleteAmong("facts", hash, hashes, is_old);
}

absl::Status PurgeProjects(FactTable& facts, RowDeleter& deleter, uint32_t passes) {
  TREEFALL_ASSIGN(const Snapshot catalog, facts.Recent());
  for (const auto& [project, purge] : catalog->All<PurgeFact>()) {
    if (purge->passes() >= passes) continue;
    for (const char* table : {"reports", "blobs", "counts", "facts"}) {
      TREEFALL_TRY(deleter.Delete(table, absl::StrCat("project = ", project)));
    }
    Draft draft(catalog);
    PurgeFact done;
    done.set_passes(purge->passes() + 1);
    draft.Put(kGlobal, project, done);
    TREEFALL_TRY(facts.Commit(draft).status());
  }
  return absl::OkStatus();
}

}  // namespace treefall::clickhouse
