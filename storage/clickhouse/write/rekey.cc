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
// From an issue to one that now has some of its leaves, by the order of each.
using Moves = std::map<std::pair<uint64_t, uint64_t>, std::pair<uint64_t, uint64_t>>;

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

// Returns whether it had no report left. What is left then are counts, which nothing can mend.
bool HandOverIfEmpty(Draft& draft, const Book& book, uint64_t from, uint64_t to) {
  const std::vector<Pattern> left = book.PatternsOf({{from}});
  if (std::ranges::any_of(left, [](const Pattern& each) { return each.fact->stacks() != 0; }))
    return false;
  for (const Pattern& pattern : left) {
    PatternFact holder = *pattern.fact;
    for (Membership& membership : *holder.mutable_memberships()) {
      if (membership.issue() == from) membership.set_issue(to);
    }
    draft.Put(book.key(), pattern.key, std::move(holder));
  }
  return true;
}

absl::Status Replace(Draft& draft, PatternWriter& writer, const Book& book,
                     const PatternFact& before, const PatternRecord& pattern, int64_t now) {
  PatternFact after = FactOf(pattern);
  *after.mutable_builds() = before.builds();
  TREEFALL_ASSIGN(const auto pairs, MoveShapes(before, after));
  std::set<uint64_t> newborn;
  for (const IssueRecord* issue : writer.Put(book, pattern, std::move(after)))
    newborn.insert(issue->id);
  Moves moves;
  for (const auto& move : pairs)
    moves[{book.OrderOf(move.first), book.OrderOf(move.second)}] = move;

  Triage triage(draft, book, now);
  for (const auto& [order, move] : moves) {
    if (newborn.erase(move.second) > 0) triage.Inherit(move.first, move.second);
  }
  std::set<uint64_t> looked_at;
  for (const auto& [order, move] : moves) {
    const auto [from, to] = move;
    if (looked_at.insert(from).second && HandOverIfEmpty(draft, book, from, to))
      triage.Retire(from, to);
  }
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
