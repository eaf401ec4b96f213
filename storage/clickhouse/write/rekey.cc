#include "storage/clickhouse/write/rekey.h"

#include <algorithm>
#include <map>
#include <set>

#include "common/status_macros.h"
#include "storage/clickhouse/write/pattern_writer.h"
#include "storage/clickhouse/write/triage.h"
#include "storage/clickhouse/write/uploads.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {
namespace {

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
