#include "storage/clickhouse/write/patterns.h"

#include <algorithm>
#include <set>

#include "common/status_macros.h"
#include "storage/clickhouse/write/triage.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

// A pattern's rank is its `uploads` and then its generation, so renewal never undoes reprocessing.
constexpr int kGenerationBits = 28;

// Gives each issue of `after` the shapes of its leaves, and returns the moves between issues. If an
// issue splits, every part gets all its shapes, because the counts do not say whose they were.
absl::StatusOr<std::set<std::pair<uint64_t, uint64_t>>> MoveShapes(const PatternFact& before,
                                                                   PatternFact& after) {
  std::map<uint32_t, Membership*> by_leaf;
  for (Membership& membership : *after.mutable_memberships()) {
    for (const uint32_t leaf : membership.leaves()) by_leaf[leaf] = &membership;
  }
  std::set<std::pair<uint64_t, uint64_t>> moves;
  for (const Membership& old : before.memberships()) {
    for (const uint32_t leaf : old.leaves()) {
      const auto found = by_leaf.find(leaf);
      if (found == by_leaf.end()) return Damaged("pattern");
      Membership& successor = *found->second;
      if (successor.issue() != old.issue()) moves.emplace(old.issue(), successor.issue());
      for (const uint32_t counted : old.shape_leaves()) {
        if (std::ranges::count(successor.shape_leaves(), counted) == 0)
          successor.add_shape_leaves(counted);
      }
    }
  }
  return moves;
}

bool HasStoredReports(const Project& project, uint64_t issue) {
  return std::ranges::any_of(project.PatternsOf({{issue}}),
                             [](const Pattern& each) { return each.fact->stacks() != 0; });
}

// An emptied issue may still have counts of removed reports, which cannot be reprocessed.
void MoveCounts(Draft& draft, const Project& project, uint64_t from, uint64_t to) {
  for (const Pattern& pattern : project.PatternsOf({{from}})) {
    PatternFact holder = *pattern.fact;
    for (Membership& membership : *holder.mutable_memberships()) {
      if (membership.issue() == from) membership.set_issue(to);
    }
    draft.Put(project.key(), pattern.key, std::move(holder));
  }
}

absl::Status ReplacePattern(Draft& draft, PatternWriter& writer, const Project& project,
                            const PatternFact& before, const PatternRecord& pattern, int64_t now) {
  PatternFact after = FactOf(pattern);
  *after.mutable_builds() = before.builds();
  TREEFALL_ASSIGN(const auto moves, MoveShapes(before, after));
  std::set<uint64_t> created, emptied;
  for (const IssueRecord* issue : writer.Put(project, pattern, std::move(after)))
    created.insert(issue->id);
  IssueFacts facts(draft, project.name(), now);
  for (const auto& [from, to] : moves) {
    facts.Load(from);
    facts.Load(to);
    if (!HasStoredReports(project, from)) emptied.insert(from);
  }
  for (const auto& [from, to] :
       facts.graph().MoveReports({moves.begin(), moves.end()}, created, emptied)) {
    MoveCounts(draft, project, from, to);
  }
  facts.Save();
  return absl::OkStatus();
}

}  // namespace

PatternFact FactOf(const PatternRecord& pattern) {
  PatternFact fact;
  fact.set_id(pattern.id);
  fact.set_release(pattern.release);
  fact.set_environment(pattern.environment);
  fact.set_level(pattern.level);
  fact.set_outline(pattern.outline);
  fact.set_stacks(StacksIdOf(pattern));
  fact.set_uploads(pattern.uploads);
  fact.mutable_builds()->Assign(pattern.builds.begin(), pattern.builds.end());
  for (const IssueRecord& issue : pattern.issues) {
    Membership& membership = *fact.add_memberships();
    membership.set_issue(issue.id);
    membership.mutable_leaves()->Assign(issue.leaves.begin(), issue.leaves.end());
    membership.add_shape_leaves(issue.leaves.front());
    membership.set_type(issue.type);
    membership.set_file(issue.file);
    membership.set_function(issue.function);
    if (issue.line) membership.set_line(*issue.line);
  }
  return fact;
}

IssueFact FactOf(const IssueRecord& issue) {
  IssueFact fact;
  fact.set_key(issue.key);
  fact.set_order(NextStamp());
  fact.set_secondary_hash(issue.secondary_key.hash);
  fact.set_secondary_source(issue.secondary_key.source_level);
  fact.set_secondary_detail(issue.secondary_key.detail);
  fact.set_is_silent(true);
  return fact;
}

void PutIssue(Draft& draft, const Project& project, uint64_t id, IssueFact fact) {
  fact.set_generation(draft.generation());
  draft.Put(project.key(), id, std::move(fact), draft.generation() + 1);
}

void PatternWriter::Ensure(const Project& project, const PatternRecord& pattern, bool is_import) {
  const uint64_t key = project.PatternKey(pattern.id);
  const PatternFact* known = project.Find<PatternFact>(key);
  if (known != nullptr && known->generation() >= draft_.generation()) return;
  for (const IssueRecord* issue :
       Put(project, pattern, known != nullptr ? *known : FactOf(pattern))) {
    if (is_import || MergeAutomatically(project, *issue)) continue;
    IssueFact fact = *project.Find<IssueFact>(issue->id);
    fact.set_is_silent(false);
    PutIssue(draft_, project, issue->id, std::move(fact));
  }
}

std::vector<const IssueRecord*> PatternWriter::Put(const Project& project,
                                                   const PatternRecord& pattern, PatternFact fact) {
  if (fact.stacks() != 0) batch_.AddStacks(project.key(), pattern);
  if (fact.stacks() != 0 && fact.stacks() != StacksIdOf(pattern)) {
    to_renew_[project.name()].push_back(BlobKey(kStacksBlob, fact.stacks()));
  }
  absl::flat_hash_set<uint64_t> member_issues;
  for (const Membership& membership : fact.memberships()) {
    member_issues.insert(membership.issue());
    const IssueFact* known = project.Find<IssueFact>(membership.issue());
    if (known != nullptr && known->generation() < draft_.generation()) {
      PutIssue(draft_, project, membership.issue(), *known);
    }
  }
  std::vector<const IssueRecord*> created;
  for (const IssueRecord& issue : pattern.issues) {
    if (!member_issues.contains(issue.id) || project.Find<IssueFact>(issue.id) != nullptr) continue;
    PutIssue(draft_, project, issue.id, FactOf(issue));
    if (by_secondary_key_.contains(project.key()))
      by_secondary_key_[project.key()][issue.secondary_key.hash].push_back(issue.id);
    created.push_back(&issue);
  }
  PutFact(project, project.PatternKey(pattern.id), std::move(fact));
  return created;
}

void PatternWriter::PutFact(const Project& project, uint64_t key, PatternFact fact) {
  const uint64_t uploads =
      std::max(std::min<uint64_t>(fact.uploads(), kMaxRank >> kGenerationBits),
               draft_.RankOf<PatternFact>(project.key(), key) >> kGenerationBits);
  fact.set_generation(draft_.generation());
  draft_.Put(project.key(), key, std::move(fact),
             uploads << kGenerationBits | (draft_.generation() + 1));
}

bool PatternWriter::MergeAutomatically(const Project& project, const IssueRecord& issue) {
  if (issue.secondary_key.hash == 0) return false;
  const auto [index, is_new] = by_secondary_key_.try_emplace(project.key());
  if (is_new) {
    for (const auto& [id, fact] : project.All<IssueFact>())
      index->second[fact->secondary_hash()].push_back(id);
  }
  std::vector<std::pair<uint64_t, SecondaryKey>> others;
  for (const uint64_t id : index->second[issue.secondary_key.hash]) {
    const IssueFact& other = *project.Find<IssueFact>(id);
    others.emplace_back(
        project.MergeRootOf(id),
        SecondaryKey{other.secondary_hash(), other.secondary_source(), other.secondary_detail()});
  }
  const std::optional<uint64_t> root = ChooseAutomaticMerge(issue.secondary_key, others);
  if (!root) return false;
  IssueFacts facts(draft_, project.name(), ClockNanos());
  facts.Load(issue.id);
  facts.graph().MergeInto(issue.id, *root);
  facts.Save();
  return true;
}

absl::StatusOr<Snapshot> PatternWriter::Commit() {
  TREEFALL_TRY(db_.blobs.Write(batch_));
  for (auto& [project, keys] : to_renew_) {
    TREEFALL_TRY(db_.blobs.Renew(Project(draft_, project), std::move(keys)).status());
  }
  return db_.facts.Commit(draft_);
}

absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(const Project& project, Blobs& blobs,
                                                            std::string_view release,
                                                            int64_t version) {
  const std::vector<const RevisionFact*> revisions = RevisionsOf(project, release);
  std::vector<Pattern> patterns = project.Patterns();
  std::erase_if(patterns, [&](const Pattern& each) {
    return each.fact->release() != release || each.fact->stacks() == 0 ||
           VersionOf(*each.fact, revisions) >= version;
  });
  std::ranges::sort(patterns, {}, [&](const Pattern& each) {
    return project.OrderOf(each.fact->memberships(0).issue());
  });
  patterns.resize(std::min(std::ssize(patterns), kMaxPatternsPerBatch));
  TREEFALL_ASSIGN(const auto stacks, blobs.GetStacks(project, patterns));
  std::vector<StoredPattern> stored;
  for (const Pattern& pattern : patterns) {
    const auto found = stacks.find(pattern.fact->stacks());
    if (found == stacks.end()) return Damaged("stack");
    TREEFALL_ASSIGN(v1::Report outline, OutlineOf(pattern.fact->outline()));
    *outline.mutable_stacks() = found->second.stacks();
    stored.push_back({pattern.fact->id(), std::move(outline)});
  }
  return stored;
}

absl::StatusOr<uint64_t> ReplacePatterns(Database& db, std::string_view project_name,
                                         const std::vector<PatternRecord>& patterns, int64_t now) {
  TREEFALL_ASSIGN(const Snapshot before, db.facts.Fresh());
  Draft draft(before);
  const Project project(draft, project_name);
  PatternWriter writer(draft, db);
  std::vector<Pattern> reprocessed;
  for (const PatternRecord& pattern : patterns) {
    const uint64_t key = project.PatternKey(pattern.id);
    const PatternFact* known = project.Find<PatternFact>(key);
    if (known == nullptr || known->uploads() >= pattern.uploads) continue;
    if (known->stacks() != StacksIdOf(pattern)) {
      reprocessed.push_back({key, known});
      TREEFALL_TRY(ReplacePattern(draft, writer, project, *known, pattern, now));
      continue;
    }
    PatternFact same = *known;
    same.set_uploads(pattern.uploads);
    writer.Put(project, pattern, std::move(same));
  }
  TREEFALL_ASSIGN(Snapshot after, writer.Commit());
  if (after->generation() != before->generation()) {
    // A garbage collection that began meanwhile may not have seen that the new stacks are in use.
    Draft renewal(after);
    PatternWriter again(renewal, db);
    for (const PatternRecord& pattern : patterns)
      again.Ensure(Project(renewal, project_name), pattern, true);
    TREEFALL_ASSIGN(after, again.Commit());
  }
  if (reprocessed.empty()) return 0;
  return db.cluster.QueryNumber("SELECT count()" +
                                View(db, after).FromReports(ScopeOf(project, reprocessed)));
}

}  // namespace treefall::clickhouse
