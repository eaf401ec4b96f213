#include "storage/clickhouse/write/patterns.h"

#include <algorithm>
#include <map>
#include <set>

#include "common/status_macros.h"
#include "storage/clickhouse/write/triage.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {
namespace {

// A pattern's rank is its uploads and then its generation, so renewing one never undoes a mend.
constexpr int kGenerationBits = 28;

using Membership = PatternFact::Membership;

// Where an issue splits, each part keeps all of its shapes, as the counts cannot tell whose they
// were.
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
      Membership& heir = *found->second;
      if (heir.issue() != old.issue()) moves.emplace(old.issue(), heir.issue());
      for (const uint32_t counted : old.shape_leaves()) {
        if (std::ranges::count(heir.shape_leaves(), counted) == 0) heir.add_shape_leaves(counted);
      }
    }
  }
  return moves;
}

bool HasStoredReports(const Book& book, uint64_t issue) {
  return std::ranges::any_of(book.PatternsOf({{issue}}),
                             [](const Pattern& each) { return each.fact->stacks() != 0; });
}

// An emptied issue may still have counts of removed reports, which cannot be reprocessed.
void HandOverCounts(Draft& draft, const Book& book, uint64_t from, uint64_t to) {
  for (const Pattern& pattern : book.PatternsOf({{from}})) {
    PatternFact holder = *pattern.fact;
    for (Membership& membership : *holder.mutable_memberships()) {
      if (membership.issue() == from) membership.set_issue(to);
    }
    draft.Put(book.key(), pattern.key, std::move(holder));
  }
}

absl::Status Replace(Draft& draft, PatternWriter& writer, const Book& book,
                     const PatternFact& before, const PatternRecord& pattern, int64_t now) {
  PatternFact after = FactOf(pattern);
  *after.mutable_builds() = before.builds();
  TREEFALL_ASSIGN(const auto moves, MoveShapes(before, after));
  std::set<uint64_t> created, emptied;
  for (const IssueRecord* issue : writer.Put(book, pattern, std::move(after)))
    created.insert(issue->id);
  IssueFacts facts(draft, book.name(), now);
  for (const auto& [from, to] : moves) {
    facts.Load(from);
    facts.Load(to);
    if (!HasStoredReports(book, from)) emptied.insert(from);
  }
  for (const auto& [from, to] :
       facts.graph().MoveReports({moves.begin(), moves.end()}, created, emptied)) {
    HandOverCounts(draft, book, from, to);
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

absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(const Book& book, Blobs& blobs,
                                                          std::string_view release,
                                                          int64_t version) {
  const std::vector<const RevisionFact*> revisions = RevisionsOf(book, release);
  std::vector<Pattern> patterns = book.Patterns();
  std::erase_if(patterns, [&](const Pattern& each) {
    return each.fact->release() != release || each.fact->stacks() == 0 ||
           VersionOf(*each.fact, revisions) >= version;
  });
  std::ranges::sort(patterns, {}, [&](const Pattern& each) {
    return book.OrderOf(each.fact->memberships(0).issue());
  });
  patterns.resize(std::min(std::ssize(patterns), kPatternsAtOnce));
  TREEFALL_ASSIGN(const auto stacks, blobs.GetStacks(book, patterns));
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

absl::StatusOr<uint64_t> ReplacePatterns(Cluster& cluster, Ledger& ledger, Blobs& blobs,
                                         std::string_view project,
                                         const std::vector<PatternRecord>& patterns, int64_t now) {
  TREEFALL_ASSIGN(const Snapshot before, ledger.Fresh());
  Draft draft(before);
  const Book book(draft, project);
  PatternWriter writer(draft, blobs);
  std::vector<Pattern> mended;
  for (const PatternRecord& pattern : patterns) {
    const uint64_t key = book.PatternKey(pattern.id);
    const PatternFact* known = book.Find<PatternFact>(key);
    if (known == nullptr || known->uploads() >= pattern.uploads) continue;
    if (known->stacks() != StacksIdOf(pattern)) {
      mended.push_back({key, known});
      TREEFALL_TRY(Replace(draft, writer, book, *known, pattern, now));
      continue;
    }
    PatternFact same = *known;
    same.set_uploads(pattern.uploads);
    writer.Put(book, pattern, std::move(same));
  }
  TREEFALL_ASSIGN(Snapshot after, writer.Commit(ledger));
  if (after->generation() != before->generation()) {
    // A collection that began meanwhile may not have seen the new stacks in use.
    Draft renewal(after);
    PatternWriter again(renewal, blobs);
    for (const PatternRecord& pattern : patterns) again.Keep(Book(renewal, project), pattern, true);
    TREEFALL_ASSIGN(after, again.Commit(ledger));
  }
  if (mended.empty()) return 0;
  return cluster.Number("SELECT count()" + View(cluster, after).FromReports(ScopeOf(book, mended)));
}

}  // namespace treefall::clickhouse
