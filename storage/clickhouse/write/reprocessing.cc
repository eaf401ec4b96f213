#include "storage/clickhouse/write/reprocessing.h"

#include <algorithm>
#include <map>
#include <set>

#include "common/status_macros.h"
#include "storage/clickhouse/write/patterns.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

// Gives each issue of `after` the shapes of its leaves. If an issue splits, every part gets all its
// shapes, because the counts do not say whose they were.
void MoveShapes(const PatternFact& before, PatternFact& after) {
  std::map<uint32_t, const Membership*> by_leaf;
  for (const Membership& membership : before.memberships()) {
    for (const uint32_t leaf : membership.leaves()) by_leaf[leaf] = &membership;
  }
  for (Membership& successor : *after.mutable_memberships()) {
    for (const uint32_t leaf : successor.leaves()) {
      if (!by_leaf.contains(leaf)) continue;
      for (const uint32_t counted : by_leaf[leaf]->shape_leaves()) {
        if (std::ranges::count(successor.shape_leaves(), counted) == 0)
          successor.add_shape_leaves(counted);
      }
    }
  }
}

absl::StatusOr<std::vector<StoredPattern>> ReadPatterns(const View& view, const Project& project,
                                                        std::span<const Pattern> patterns) {
  std::vector<StoredPattern> stored;
  if (patterns.empty()) return stored;
  std::map<uint64_t, uint64_t> reports;
  TREEFALL_TRY(
      view.Query(absl::StrCat("SELECT pattern, ", kCountOfRows,
                              view.FromReports(ScopeOf(project, patterns)), " GROUP BY pattern"),
                 [&](Row& row) { reports.insert({row.Number(), row.Number()}); }));
  TREEFALL_ASSIGN(const auto stacks, view.blobs().GetStacks(project, patterns));
  for (const auto& [key, fact] : patterns) {
    const auto found = stacks.find(fact->stacks());
    if (found == stacks.end()) return Damaged("stack");
    TREEFALL_ASSIGN(v1::Report outline, OutlineOf(fact->outline()));
    *outline.mutable_stacks() = found->second.stacks();
    stored.push_back({fact->id(), std::move(outline), fact->service(), project.MembershipsOf(*fact),
                      reports[key]});
  }
  return stored;
}

// Reads the next of `patterns` that have stored reports.
absl::StatusOr<std::vector<StoredPattern>> NextBatch(const View& view, const Project& project,
                                                     std::vector<Pattern> patterns,
                                                     ContentId after) {
  // The order is signed, as in SQLite.
  const auto position = [](const Pattern& each) { return static_cast<int64_t>(each.fact->id()); };
  std::erase_if(patterns, [&](const Pattern& each) {
    return each.fact->stacks() == 0 ||
           (after != 0 && position(each) <= static_cast<int64_t>(after));
  });
  std::ranges::sort(patterns, {}, position);
  std::vector<StoredPattern> stored;
  for (std::span rest(patterns); stored.empty() && !rest.empty();) {
    const auto some = rest.first(std::min(std::ssize(rest), kMaxPatternsPerBatch));
    rest = rest.subspan(some.size());
    TREEFALL_ASSIGN(stored, ReadPatterns(view, project, some));
    std::erase_if(stored, [](const StoredPattern& each) { return each.reports == 0; });
  }
  return stored;
}

std::vector<Pattern> PostponedOf(const Project& project) {
  std::vector<Pattern> patterns = project.Patterns();
  std::erase_if(patterns, [](const Pattern& each) {
    return !each.fact->is_postponed() || each.fact->stacks() == 0 || each.fact->is_emptied();
  });
  return patterns;
}

}  // namespace

absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(const View& view,
                                                            const Project& project,
                                                            std::string_view release,
                                                            int64_t version) {
  const std::vector<const RevisionFact*> revisions = RevisionsOf(project, release);
  std::vector<Pattern> patterns = project.Patterns();
  std::erase_if(patterns, [&](const Pattern& each) {
    return each.fact->release() != release || each.fact->stacks() == 0 || each.fact->is_emptied() ||
           VersionOf(*each.fact, revisions) >= version;
  });
  std::ranges::sort(patterns, {}, [&](const Pattern& each) {
    return project.OrderOf(each.fact->memberships(0).issue());
  });
  patterns.resize(std::min(std::ssize(patterns), kMaxPatternsPerBatch));
  return ReadPatterns(view, project, patterns);
}

absl::StatusOr<std::vector<StoredPattern>> ListPatterns(const View& view, const Project& project,
                                                        std::optional<uint64_t> issue,
                                                        ContentId after) {
  std::vector<Pattern> patterns =
      issue ? project.PatternsOf(project.MembersOf(project.MergeRootOf(*issue)))
            : project.Patterns();
  return NextBatch(view, project, std::move(patterns), after);
}

std::vector<std::string> ProjectsWithPostponedPatterns(const Catalog& catalog) {
  std::vector<std::string> names;
  for (const Project& project : Project::AllIn(catalog)) {
    if (!PostponedOf(project).empty()) names.push_back(project.name());
  }
  return names;
}

absl::StatusOr<std::vector<StoredPattern>> PostponedPatterns(const View& view,
                                                             const Project& project,
                                                             ContentId after) {
  return NextBatch(view, project, PostponedOf(project), after);
}

absl::StatusOr<uint64_t> ReplacePatterns(Database& db, std::string_view project_name,
                                         const std::vector<PatternRecord>& patterns,
                                         ReprocessCause cause, int64_t now) {
  TREEFALL_ASSIGN(const Snapshot start, db.facts.Fresh());
  Draft draft(start);
  const Project project(draft, project_name);
  PatternWriter writer(draft, db);
  std::vector<const PatternRecord*> written;
  std::vector<Pattern> reprocessed;
  for (const PatternRecord& pattern : patterns) {
    const uint64_t key = project.PatternKey(pattern.id);
    const PatternFact* known = project.Find<PatternFact>(key);
    if (known == nullptr) continue;
    const ReplacedPattern stored{known->uploads(), known->is_postponed(),
                                 known->stacks() == StacksIdOf(pattern),
                                 project.MembershipsOf(*known)};
    const Replacement replacement = ChooseReplacement(stored, pattern, cause);
    if (replacement == Replacement::kNothing) continue;
    written.push_back(&pattern);
    // Of two daemons that reprocess at once, the one with the later uploads wins.
    const int64_t steps = std::max<int64_t>(pattern.uploads - known->uploads(), 1);
    std::set<std::string> builds(known->builds().begin(), known->builds().end());
    builds.insert(pattern.builds.begin(), pattern.builds.end());
    if (replacement == Replacement::kState) {
      PatternFact same = *known;
      same.mutable_builds()->Assign(builds.begin(), builds.end());
      same.set_uploads(pattern.uploads);
      same.set_is_postponed(pattern.is_postponed);
      writer.Put(project, pattern, std::move(same), steps);
      continue;
    }
    reprocessed.push_back({key, known});
    PatternFact after = FactOf(pattern);
    after.set_service(known->service());
    after.mutable_builds()->Assign(builds.begin(), builds.end());
    MoveShapes(*known, after);
    const auto created = writer.Put(project, pattern, after, steps);
    Regrouping regrouping{cause};
    TREEFALL_TRY(regrouping.Add(stored.issues, project.MembershipsOf(after), pattern, created));
    writer.FollowReports(project, std::move(regrouping), now);
  }
  TREEFALL_ASSIGN(Snapshot end, writer.Commit());
  TREEFALL_TRY(RenewAfterCollection(db, start->generation(), project_name, written));
  if (reprocessed.empty()) return 0;
  return db.cluster.QueryNumber(
      absl::StrCat("SELECT ", kCountOfRows,
                   View(db, std::move(end)).FromReports(ScopeOf(project, reprocessed))));
}

}  // namespace treefall::clickhouse
