#include <algorithm>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/counts.h"
#include "storage/clickhouse/write/patterns.h"
#include "storage/clickhouse/write/updates.h"

namespace treefall::clickhouse {
namespace {

constexpr size_t kBytesInInsert = size_t{16} << 20;

void ImportIssue(Draft& draft, const Book& book, const ArchivedIssue& issue) {
  const uint64_t id = issue.record.id;
  IssueFact fact = FactOf(issue.record);
  if (book.Find<IssueFact>(id) == nullptr) PutIssue(draft, book, id, std::move(fact));
  // Far below the rank of any change that was made here, and higher in a store that has gone on.
  const uint64_t rank = 2 * (issue.history.size() + 1);
  const bool is_triaged = !issue.history.empty() || issue.triage.ByteSizeLong() > 0;
  if (is_triaged && draft.RankOf<TriageState>(book.key(), id) < rank)
    draft.Put(book.key(), id, issue.triage, rank);
  for (uint64_t order = 0; order < issue.history.size(); ++order) {
    const uint64_t key = KeyOf({{id, order}}, "imported");
    if (book.Find<ChangeFact>(key) != nullptr) continue;
    ChangeFact change;
    change.set_issue(id);
    change.set_order(order);
    *change.mutable_change() = issue.history[order];
    draft.Put(book.key(), key, std::move(change));
  }
}

// Returns how many rows that made.
uint64_t AppendRemoved(uint64_t batch, const Book& book, const RemovedReports& removed,
                       std::string& rows) {
  const PatternRecord& pattern = *removed.pattern;
  uint64_t made = 0;
  const auto add = [&](By by, int64_t cell, const std::string& name,
                       const RemovedReports::Figures& figures) {
    if (figures.reports <= 0) return;
    Count count{{figures.reports, figures.seen, 0, figures.message},
                book.key(),
                cell,
                book.PatternKey(pattern.id),
                name,
                DeploymentOf(pattern.release, pattern.environment)};
    if (by == By::kShape) count.first = {0, 0};
    AppendCount(batch, by, count, rows);
    ++made;
  };
  add(By::kTotal, 0, "", removed.total);
  for (const auto& [hour, figures] : removed.hours) add(By::kHour, hour, "", figures);
  for (const auto& [time, reports] : removed.minutes) {
    add(By::kMinute, FloorDivide(time, kMinuteNanos), "", {reports, {time, time}});
  }
  for (const auto& [host, figures] : removed.hosts) add(By::kHost, 0, host, figures);
  for (const auto& [shape, figures] : removed.shapes)
    add(By::kShape, shape.first, shape.second, figures);
  return made;
}

}  // namespace

absl::StatusOr<uint64_t> ClusterImporter::Removals() {
  TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Fresh());
  return catalog->Get<CountsFact>().removals();
}

absl::Status ClusterImporter::ImportProject(const ArchivedProject& project) {
  return ledger_.Change([&](Draft& draft) {
    const bool is_taken = std::ranges::any_of(
        Book::AllIn(draft), [&](const Book& other) { return other.number() == project.number; });
    const Book book = MakeProject(draft, project.name, is_taken ? 0 : project.number);
    for (const ArchivedIssue& issue : project.issues) ImportIssue(draft, book, issue);
    for (const v1::Loss& loss : project.losses) AddLoss(draft, book, loss);
    for (v1::UploadRequest request : project.releases) {
      auto& files = *request.mutable_files();
      files.erase(std::remove_if(files.begin(), files.end(),
                                 [&](const v1::UploadedFile& file) {
                                   return book.Find<FileFact>(
                                              KeyOf(request.release(), file.path())) != nullptr;
                                 }),
                  files.end());
      if (!files.empty()) AddUploads(draft, book, request);
    }
    std::vector<DebugFile> files = project.debug_files;
    std::erase_if(files, [&](const DebugFile& file) {
      return book.Find<DebugFact>(IdOfContent(file.build_id)) != nullptr;
    });
    AddDebugFiles(draft, book, files);
  });
}

absl::Status ClusterImporter::ImportRecords(const std::vector<ArchivedRecord>& records) {
  return ledger_.Change([&](Draft& draft) {
    for (const ArchivedRecord& record : records) ImportRecord(draft, record);
  });
}

absl::Status ClusterImporter::ImportTombstones(const std::vector<Tombstone>& tombstones) {
  TREEFALL_ASSIGN(const View view, View::Of(cluster_, ledger_));
  std::vector<std::string> ids(tombstones.size());
  std::ranges::transform(tombstones, ids.begin(), &Tombstone::id);
  absl::flat_hash_set<std::pair<uint64_t, std::string>> known;
  TREEFALL_TRY(view.Query("SELECT project, id" + view.FromIds(In("id", ids)),
                          [&](Row& row) { known.insert({row.Number(), row.Text()}); }));
  std::string rows;
  for (const Tombstone& each : tombstones) {
    const uint64_t project = Book(view.catalog(), each.project).key();
    if (known.contains({project, each.id})) continue;
    AppendTombstone({project, 0, each.id, 0, each.received_unix_nanos, Stamp()}, rows);
  }
  return cluster_.Insert(cluster_.Table("reports_in") + kReportColumnNames, rows, true);
}

absl::Status ClusterImporter::ImportRemoved(const std::string& source,
                                            absl::FunctionRef<absl::Status(RemovedVisitor)> read) {
  TREEFALL_ASSIGN(Snapshot catalog, ledger_.Fresh());
  const uint64_t key = IdOfContent(source);
  if (catalog->Find<ImportFact>(kEveryone, key) != nullptr) return absl::OkStatus();
  // It is all read before any is written, as a batch that stays unnamed for long is taken for dead.
  std::vector<RemovedReports> all;
  TREEFALL_TRY(read([&](const RemovedReports& removed) {
    all.push_back(removed);
    return absl::OkStatus();
  }));
  if (all.empty()) return absl::OkStatus();

  ImportFact import;
  CountsFact::Batch& batch = *import.mutable_batch();
  batch.set_id(Stamp() + Random() % 1'000'000);
  import.set_removed_until(INT64_MIN);
  std::string rows;
  for (const RemovedReports& removed : all) {
    batch.set_rows(batch.rows() +
                   AppendRemoved(batch.id(), Book(*catalog, removed.project), removed, rows));
    import.set_removed_until(std::max(import.removed_until(), removed.total.seen.last));
    if (rows.size() < kBytesInInsert && &removed != &all.back()) continue;
    TREEFALL_TRY(cluster_.Insert(cluster_.Table("counts") + kCountColumnNames, rows, false));
    rows.clear();
  }

  TREEFALL_ASSIGN(catalog, ledger_.Fresh());
  Draft draft(catalog);
  PatternWriter writer(draft, blobs_);
  for (const RemovedReports& removed : all) {
    const Book book(draft, removed.project);
    PatternFact holder = FactOf(*removed.pattern);
    holder.clear_stacks();
    if (removed.has_stacks) {
      writer.Keep(book, *removed.pattern, /*is_history=*/true);
    } else if (book.Find<PatternFact>(book.PatternKey(holder.id())) == nullptr) {
      writer.Put(book, *removed.pattern, std::move(holder));
    }
  }
  draft.Put(kEveryone, key, import);
  return writer.Commit(ledger_).status();
}

}  // namespace treefall::clickhouse
