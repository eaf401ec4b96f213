#include "storage/clickhouse/write/patterns.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/clickhouse/write/triage.h"

namespace treefall::clickhouse {
namespace {

// A pattern's rank is a revision and then its generation, so renewal never undoes reprocessing. The
// revision starts at the pattern's `uploads`, and rises with each change.
constexpr int kGenerationBits = 28;

}  // namespace

PatternFact FactOf(const PatternRecord& pattern) {
  PatternFact fact;
  fact.set_id(pattern.id);
  fact.set_release(pattern.release);
  fact.set_environment(pattern.environment);
  fact.set_level(pattern.level);
  fact.set_service(pattern.service);
  fact.set_outline(pattern.outline);
  fact.set_stacks(StacksIdOf(pattern));
  fact.set_uploads(pattern.uploads);
  fact.set_is_postponed(pattern.is_postponed);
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

std::vector<const IssueRecord*> PatternWriter::Ensure(const Project& project,
                                                      const PatternRecord& pattern) {
  const PatternFact* known = project.Find<PatternFact>(project.PatternKey(pattern.id));
  if (known == nullptr) return Put(project, pattern, FactOf(pattern));
  if (known->is_emptied()) return Put(project, pattern, FactOf(pattern), /*steps=*/1);
  if (known->generation() >= draft_.generation()) return {};
  return Put(project, pattern, *known);
}

void PatternWriter::PlaceNewIssue(const Project& project, const IssueRecord& issue, int64_t now) {
  IssueFacts facts(draft_, project.name(), now);
  if (facts.LoadExisting(PredecessorsOf(issue))) facts.LoadUsage();
  const NewIssueStep step = treefall::PlaceNewIssue(facts.graph(), issue);
  facts.Save(/*is_once=*/true);
  RenewIssue(project, issue.id);
  if (step == NewIssueStep::kNothing ||
      (step == NewIssueStep::kMergeOrEmitEvent && MergeAutomatically(project, issue)))
    return;
  IssueFact fact = *project.Find<IssueFact>(issue.id);
  fact.set_is_silent(false);
  PutIssue(draft_, project, issue.id, std::move(fact));
}

void PatternWriter::FollowReports(const Project& project, Regrouping regrouping, int64_t now) {
  IssueFacts facts(draft_, project.name(), now);
  facts.LoadExisting(regrouping.IssuesToLoad());
  // A sweep may have erased an issue just as its pattern was renewed.
  for (const auto& [from, to] : regrouping.moves) {
    facts.Load(from);
    facts.Load(to);
  }
  facts.LoadUsage();
  for (const auto& [from, to] : treefall::FollowReports(facts.graph(), std::move(regrouping))) {
    for (const Pattern& pattern : project.PatternsOf({{from}})) {
      PatternFact holder = *pattern.fact;
      for (Membership& membership : *holder.mutable_memberships()) {
        if (membership.issue() == from) membership.set_issue(to);
      }
      draft_.Put(project.key(), pattern.key, std::move(holder),
                 draft_.RankOf<PatternFact>(project.key(), pattern.key) +
                     (uint64_t{1} << kGenerationBits));
    }
  }
  facts.Save();
  for (const uint64_t id : facts.graph().changed) RenewIssue(project, id);
}

// A key also needs its owner.
void PatternWriter::RenewIssue(const Project& project, uint64_t id) {
  for (const uint64_t owner = project.OwnerOf(id);; id = project.TriageOf(id).merged_into()) {
    const IssueFact* known = project.Find<IssueFact>(id);
    if (known != nullptr && known->generation() < draft_.generation())
      PutIssue(draft_, project, id, *known);
    if (id == owner) return;
  }
}

std::vector<const IssueRecord*> PatternWriter::Put(const Project& project,
                                                   const PatternRecord& pattern, PatternFact fact,
                                                   int64_t steps) {
  if (fact.stacks() != 0) batch_.AddStacks(project.key(), pattern);
  if (fact.stacks() != 0 && fact.stacks() != StacksIdOf(pattern)) {
    to_renew_[project.name()].push_back(BlobKey(kStacksBlob, fact.stacks()));
  }
  absl::flat_hash_set<uint64_t> member_issues;
  for (const Membership& membership : fact.memberships()) {
    member_issues.insert(membership.issue());
    RenewIssue(project, membership.issue());
  }
  std::vector<const IssueRecord*> created;
  for (const IssueRecord& issue : pattern.issues) {
    if (!member_issues.contains(issue.id) || project.Find<IssueFact>(issue.id) != nullptr) continue;
    PutIssue(draft_, project, issue.id, FactOf(issue));
    if (by_secondary_key_.contains(project.key()))
      by_secondary_key_[project.key()][issue.secondary_key.hash].push_back(issue.id);
    created.push_back(&issue);
  }
  PutFact(project, project.PatternKey(pattern.id), std::move(fact), steps);
  return created;
}

void PatternWriter::PutFact(const Project& project, uint64_t key, PatternFact fact, int64_t steps) {
  const uint64_t known = draft_.RankOf<PatternFact>(project.key(), key) >> kGenerationBits;
  const uint64_t revision =
      std::min(std::max<uint64_t>(fact.uploads(), known + steps), kMaxRank >> kGenerationBits);
  fact.set_generation(draft_.generation());
  draft_.Put(project.key(), key, std::move(fact),
             revision << kGenerationBits | (draft_.generation() + 1));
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

absl::Status PatternWriter::WriteBlobs() {
  TREEFALL_TRY(db_.blobs.Write(batch_));
  for (auto& [project, keys] : to_renew_) {
    TREEFALL_TRY(db_.blobs.Renew(Project(draft_, project), std::move(keys)).status());
  }
  return absl::OkStatus();
}

absl::StatusOr<Snapshot> PatternWriter::Commit() {
  TREEFALL_TRY(WriteBlobs());
  return db_.facts.Commit(draft_);
}

absl::Status RenewAfterCollection(Database& db, uint64_t generation, std::string_view project,
                                  std::span<const PatternRecord* const> patterns) {
  TREEFALL_ASSIGN(Snapshot catalog, db.facts.Recent());
  if (catalog->generation() == generation) return absl::OkStatus();
  Draft draft(std::move(catalog));
  PatternWriter writer(draft, db);
  for (const PatternRecord* pattern : patterns) writer.Ensure(Project(draft, project), *pattern);
  return writer.Commit().status();
}

}  // namespace treefall::clickhouse
