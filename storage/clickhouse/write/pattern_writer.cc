#include "storage/clickhouse/write/pattern_writer.h"

#include <algorithm>

#include "common/status_macros.h"
#include "storage/clickhouse/write/triage.h"

namespace treefall::clickhouse {
namespace {

// A pattern's rank is its uploads and then its generation, so renewing one never undoes a mend.
constexpr int kGenerationBits = 28;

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
    PatternFact::Membership& membership = *fact.add_memberships();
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
  fact.set_order(Stamp());
  fact.set_kin_hash(issue.kin.hash);
  fact.set_kin_sight(issue.kin.source);
  fact.set_kin_detail(issue.kin.detail);
  fact.set_is_silent(true);
  return fact;
}

void PutIssue(Draft& draft, const Book& book, uint64_t id, IssueFact fact) {
  fact.set_generation(draft.generation());
  draft.Put(book.key(), id, std::move(fact), draft.generation() + 1);
}

void PatternWriter::Keep(const Book& book, const PatternRecord& pattern, bool is_history) {
  const uint64_t key = book.PatternKey(pattern.id);
  const PatternFact* known = book.Find<PatternFact>(key);
  if (known != nullptr && known->generation() >= draft_.generation()) return;
  for (const IssueRecord* issue : Put(book, pattern, known != nullptr ? *known : FactOf(pattern))) {
    if (is_history || JoinKin(book, *issue)) continue;
    IssueFact fact = *book.Find<IssueFact>(issue->id);
    fact.set_is_silent(false);
    PutIssue(draft_, book, issue->id, std::move(fact));
  }
}

std::vector<const IssueRecord*> PatternWriter::Put(const Book& book, const PatternRecord& pattern,
                                                   PatternFact fact) {
  if (fact.stacks() != 0) batch_.AddStacks(book.key(), pattern);
  if (fact.stacks() != 0 && fact.stacks() != StacksIdOf(pattern)) {
    to_renew_[book.name()].push_back(BlobKey(kStacksBlob, fact.stacks()));
  }
  absl::flat_hash_set<uint64_t> own;
  for (const PatternFact::Membership& membership : fact.memberships()) {
    own.insert(membership.issue());
    const IssueFact* known = book.Find<IssueFact>(membership.issue());
    if (known != nullptr && known->generation() < draft_.generation()) {
      PutIssue(draft_, book, membership.issue(), *known);
    }
  }
  std::vector<const IssueRecord*> made;
  for (const IssueRecord& issue : pattern.issues) {
    if (!own.contains(issue.id) || book.Find<IssueFact>(issue.id) != nullptr) continue;
    PutIssue(draft_, book, issue.id, FactOf(issue));
    if (kin_.contains(book.key())) kin_[book.key()][issue.kin.hash].push_back(issue.id);
    made.push_back(&issue);
  }
  PutFact(book, book.PatternKey(pattern.id), std::move(fact));
  return made;
}

void PatternWriter::PutFact(const Book& book, uint64_t key, PatternFact fact) {
  const uint64_t uploads =
      std::max(std::min<uint64_t>(fact.uploads(), kHighestRank >> kGenerationBits),
               draft_.RankOf<PatternFact>(book.key(), key) >> kGenerationBits);
  fact.set_generation(draft_.generation());
  draft_.Put(book.key(), key, std::move(fact),
             uploads << kGenerationBits | (draft_.generation() + 1));
}

bool PatternWriter::JoinKin(const Book& book, const IssueRecord& issue) {
  if (issue.kin.hash == 0) return false;
  const auto [index, is_new] = kin_.try_emplace(book.key());
  if (is_new) {
    for (const auto& [id, fact] : book.All<IssueFact>())
      index->second[fact->kin_hash()].push_back(id);
  }
  std::vector<std::pair<uint64_t, SecondaryKey>> others;
  for (const uint64_t id : index->second[issue.kin.hash]) {
    const IssueFact& other = *book.Find<IssueFact>(id);
    others.emplace_back(book.HeadOf(id),
                        SecondaryKey{other.kin_hash(), other.kin_sight(), other.kin_detail()});
  }
  const std::optional<uint64_t> root = ChooseAutomaticMerge(issue.kin, others);
  if (!root) return false;
  IssueFacts facts(draft_, book.name(), ClockNanos());
  facts.Load(issue.id);
  facts.graph().MergeInto(issue.id, *root);
  facts.Save();
  return true;
}

absl::StatusOr<Snapshot> PatternWriter::Commit(Ledger& ledger) {
  TREEFALL_TRY(blobs_.Write(batch_));
  for (auto& [project, keys] : to_renew_) {
    TREEFALL_TRY(blobs_.Renew(Book(draft_, project), std::move(keys)).status());
  }
  return ledger.Commit(draft_);
}

}  // namespace treefall::clickhouse
