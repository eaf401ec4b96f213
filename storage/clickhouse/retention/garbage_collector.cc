#include "storage/clickhouse/retention/garbage_collector.h"

#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/blobs.h"

namespace treefall::clickhouse {
namespace {

constexpr char kBlobMark[] = "cityHash64(project, key)";

// The key of the pattern that is to hold its counts.
uint64_t HolderOf(const Book& book, const PatternFact& pattern) {
  std::vector<uint64_t> parts = {book.key(), DeploymentOf(pattern.release(), pattern.environment()),
                                 static_cast<uint64_t>(pattern.level())};
  for (const PatternFact::Membership& membership : pattern.memberships()) {
    parts.push_back(membership.issue());
    parts.insert(parts.end(), membership.shape_leaves().begin(), membership.shape_leaves().end());
  }
  return KeyOf(parts, "removed");
}

std::vector<std::string> RootsOf(const Book& book) {
  std::vector<std::string> roots;
  for (const Pattern& pattern : book.Patterns())
    roots.push_back(BlobKey(kStacksBlob, pattern.fact->stacks()));
  const auto add = [&](const auto& facts) {
    for (const auto& [key, fact] : facts)
      std::ranges::transform(fact->file().chunks(), std::back_inserter(roots), SourceKey);
  };
  add(book.All<FileFact>());
  add(book.All<DebugFact>());
  return roots;
}

}  // namespace

absl::StatusOr<Stock> TakeStock(const View& view) {
  Stock stock;
  TREEFALL_TRY(view.Query(
      "SELECT pattern, count(), sum(size), max(time)" + view.FromReports("") + " GROUP BY pattern",
      [&](Row& row) {
        stock.insert({row.Number(), Stored{row.Signed(), row.Number(), row.Signed()}});
      }));
  return stock;
}

absl::StatusOr<View> Collector::Begin() {
  TREEFALL_TRY(ledger_.Change([&](Draft& draft) {
    UpkeepFact upkeep = draft.Get<UpkeepFact>();
    generation_ = upkeep.generation() + 1;
    upkeep.set_generation(generation_);
    if (std::abs(now_ - upkeep.turned_unix_nanos()) >= kMinuteNanos) {
      upkeep.set_leased_from(upkeep.next_leased_from());
      upkeep.set_next_leased_from(generation_);
      upkeep.set_turned_unix_nanos(now_);
    }
    draft.Put(kEveryone, kOnly, upkeep, generation_);
  }));
  // Every commit that ends after this has seen the generation.
  TREEFALL_TRY(Pause(cluster_.gap()));
  return sealer_.SealAll(now_);
}

absl::Status Collector::FoldPatterns(const View& view) {
  if (!view.counts().has_removed_until()) return absl::OkStatus();
  TREEFALL_ASSIGN(const Stock stock, TakeStock(view));
  std::vector<std::pair<uint64_t, uint64_t>> emptied;  // With their projects.
  std::map<uint64_t, uint64_t> holders;
  TREEFALL_TRY(ledger_.Change([&](Draft& draft) {
    for (const Book& book : Book::AllIn(view.catalog())) {
      for (const auto& [key, fact] : book.Patterns()) {
        if (fact->stacks() == 0 || fact->generation() >= generation_ || stock.contains(key))
          continue;
        emptied.emplace_back(book.key(), key);
        const uint64_t holder = holders[key] = HolderOf(book, *fact);
        if (draft.Find<PatternFact>(book.key(), holder) != nullptr) continue;
        PatternFact bare = *fact;
        bare.clear_stacks();
        bare.clear_builds();
        draft.Put(book.key(), holder, std::move(bare));
      }
    }
  }));
  if (emptied.empty()) return absl::OkStatus();
  TREEFALL_TRY(sealer_.RewriteAll({.pattern = LookUp("pattern", holders, "pattern")}));
  return ledger_.Change([&](Draft& draft) {
    for (const auto& [project, key] : emptied) {
      if (draft.Get<PatternFact>(project, key).generation() < generation_)
        draft.Erase<PatternFact>(project, key);
    }
  });
}

absl::StatusOr<uint64_t> Collector::FindUnused(const View& view, const Book& book,
                                               std::vector<uint64_t>& shared,
                                               std::vector<uint64_t>& sources) {
  struct Blob {
    uint64_t mark, generation, size;
    std::vector<std::string> refs;
  };
  absl::flat_hash_map<std::string, Blob> unused;
  std::vector<std::string> reached = RootsOf(book);
  const std::string in_project = absl::StrCat("project = ", book.key());
  TREEFALL_TRY(view.Query(
      absl::StrCat("SELECT key, any(", kBlobMark, "), max(generation), any(size), any(refs) FROM ",
                   cluster_.Table("blobs"), " WHERE ", in_project, " GROUP BY key"),
      [&](Row& row) {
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
      shared.push_back(blob.mark);
    } else if (blob.generation < view.catalog().Get<UpkeepFact>().leased_from()) {
      sources.push_back(blob.mark);
    } else {
      leased += blob.size;
    }
  }
  return leased;
}

absl::StatusOr<uint64_t> Collector::CollectBlobs() {
  std::vector<uint64_t> shared, sources;
  uint64_t leased = 0;
  TREEFALL_ASSIGN(const View start, View::Of(cluster_, ledger_));
  for (const Book& each : Book::AllIn(start.catalog())) {
    TREEFALL_ASSIGN(const View view, View::Of(cluster_, ledger_));
    TREEFALL_ASSIGN(const uint64_t bytes,
                    FindUnused(view, Book(view.catalog(), each.name()), shared, sources));
    leased += bytes;
  }
  TREEFALL_TRY(
      remover_.DeleteAmong("blobs", kBlobMark, shared, absl::StrCat("generation < ", generation_)));
  TREEFALL_TRY(remover_.DeleteAmong(
      "blobs", kBlobMark, sources,
      absl::StrCat("generation < ", start.catalog().Get<UpkeepFact>().leased_from())));
  return leased;
}

absl::Status Collector::FoldLosses(uint64_t most_bytes) {
  return ledger_.Change([&](Draft& draft) {
    const std::vector<Book> books = Book::AllIn(draft);
    uint64_t bytes = 0;
    for (const Book& book : books) {
      for (const auto& [key, loss] : book.All<LossFact>()) bytes += 32 + loss->host().size();
    }
    for (const Book& book : bytes > most_bytes ? books : std::vector<Book>()) {
      uint64_t total = 0;
      for (const auto& [key, loss] : book.All<LossFact>()) {
        AddDropped(loss->total(), total);
        draft.Erase<LossFact>(book.key(), key);
      }
      LossFact sum;
      sum.set_total(total);
      if (total > 0) draft.Put(book.key(), kOnly, sum);
    }
  });
}

absl::Status Collector::CollectFacts() {
  TREEFALL_TRY(remover_.Merge("facts"));
  TREEFALL_ASSIGN(const int64_t second, cluster_.Watermark());
  const std::string is_old = StoredBefore(second - kErasureSeconds);
  const std::string mark = "cityHash64(project, kind, key)";
  std::vector<uint64_t> marks;
  // All the rows of a fact go together, or an earlier one would hold again.
  TREEFALL_TRY(cluster_.Query(
      absl::StrCat("SELECT ", mark, " AS mark FROM ", cluster_.Table("facts"), " WHERE ", is_old,
                   " GROUP BY mark HAVING bitAnd(max(version), ", kErased, ") != 0"),
      [&](Row& row) { marks.push_back(row.Number()); }));
  return remover_.DeleteAmong("facts", mark, marks, is_old);
}

absl::Status PurgeProjects(Ledger& ledger, Remover& remover, uint32_t passes) {
  TREEFALL_ASSIGN(const Snapshot catalog, ledger.Recent());
  for (const auto& [project, purge] : catalog->All<PurgeFact>()) {
    if (purge->passes() >= passes) continue;
    for (const char* table : {"reports", "blobs", "counts", "facts"}) {
      TREEFALL_TRY(remover.Delete(table, absl::StrCat("project = ", project)));
    }
    Draft draft(catalog);
    PurgeFact done;
    done.set_passes(purge->passes() + 1);
    draft.Put(kEveryone, project, done);
    TREEFALL_TRY(ledger.Commit(draft).status());
  }
  return absl::OkStatus();
}

}  // namespace treefall::clickhouse
