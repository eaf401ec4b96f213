#include "storage/clickhouse/write/commit.h"

#include <algorithm>
#include <cstring>
#include <ranges>
#include <thread>

#include "absl/strings/str_cat.h"
#include "common/exceptions.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/search_text.h"
#include "storage/clickhouse/write/patterns.h"
#include "storage/clickhouse/write/triage.h"
#include "storage/model/cancellation.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

constexpr size_t kCommitBytes = size_t{64} << 20;
constexpr std::chrono::seconds kMaxRetryTime(15);
// More than an issue shows, because daemons see shapes in different orders.
constexpr int64_t kMaxShapesPerLeaf = 2 * kMaxShapes;
constexpr size_t kMaxRememberedShapes = 1'000'000;

// The unused columns of an id row: two numbers, and twelve empty strings and arrays.
constexpr size_t kEmptyRestBytes = 2 * sizeof(uint64_t) + 12;

// Returns the column `text`, which has one line "Type: message" for each exception.
std::string SearchTextOf(const ReportRecord& report, const v1::Report& outline,
                         FoldedText& folded) {
  std::string text;
  for (int i = 0; i < outline.exceptions_size() && i < std::ssize(report.messages); ++i) {
    if (i > 0) text.push_back('\n');
    folded.Assign(FullTypeName(outline.exceptions(i)).append(": ").append(report.messages[i]));
    AppendSearchText(folded, text);
  }
  return text;
}

void AppendHead(const RowHead& head, bool is_id_row, bool is_gone, std::string& rows) {
  RowWriter row(rows);
  row.Number(head.project).Number(is_id_row ? kIdHour : HourOf(head.time));
  row.Number(is_id_row ? 0 : head.pattern)
      .Text(head.id)
      .Number(is_id_row ? head.pattern : static_cast<uint64_t>(head.repeats));
  row.Number(head.time).Number(head.received).Number(head.arrival).Flag(is_gone);
  if (is_id_row) rows.append(kEmptyRestBytes, '\0');
}

}  // namespace

bool RowEncoder::KeepsShape(uint64_t pattern, const ShapeRecord& shape) {
  const uint64_t name = KeyOf({{pattern, shape.leaf}}, shape.shape);
  const std::lock_guard lock(mutex_);
  if (shapes_.contains(name)) return true;
  if (shapes_.size() > kMaxRememberedShapes) {
    shapes_.clear();
    shapes_of_leaf_.clear();
  }
  int64_t& known = shapes_of_leaf_[KeyOf(pattern, shape.leaf)];
  if (known == kMaxShapesPerLeaf) return false;
  ++known;
  return shapes_.insert(name).second;
}

absl::StatusOr<std::vector<std::string>> RowEncoder::Prepare(const WriteBatch& batch) {
  std::vector<std::string> prepared;
  prepared.reserve(batch.reports.size());
  absl::flat_hash_map<const PatternRecord*, v1::Report> outlines;
  const uint64_t project = IdOfContent(batch.project);
  FoldedText folded;
  for (const ReportRecord& report : batch.reports) {
    const PatternRecord& pattern = *report.pattern;
    const auto [outline, is_new] = outlines.try_emplace(&pattern);
    if (is_new) {
      TREEFALL_ASSIGN(outline->second, OutlineOf(pattern.outline));
    }
    std::string& bytes = prepared.emplace_back();
    bytes.reserve(4 * kReportOverheadBytes + 2 * report.message.size());
    RowWriter row(bytes);
    row.Number(DeploymentOf(pattern.release, pattern.environment)).Number(StoredSize(report));
    row.Text(report.origin->host).Text(report.origin->encoded).Text(report.type);
    const size_t shapes = report.shapes.size();
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Number(shape.leaf);
    row.Size(shapes);
    const ContentId counted_under = report.counted_under != 0 ? report.counted_under : pattern.id;
    for (const ShapeRecord& shape : report.shapes) {
      row.Text(KeepsShape(project ^ counted_under, shape) ? shape.shape : kOtherShapes);
    }
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Text(shape.message);
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Flag(shape.is_first);
    row.Text(SearchTextOf(report, outline->second, folded));
    // Tags are reversed, because the last of two with one name wins and indexOf finds the first.
    row.Size(report.tags.size());
    for (const auto& [name, value] : report.tags | std::views::reverse) row.Text(name);
    row.Size(report.tags.size());
    for (const auto& [name, value] : report.tags | std::views::reverse) row.Text(value);
    row.Size(report.codes.size() + (report.repeats > 0 ? 1 : 0));
    for (const auto& code : report.codes) row.Number(code->id);
    if (report.repeats > 0) row.Number(report.first_unix_nanos);
  }
  return prepared;
}

void AppendTombstone(const RowHead& head, std::string& rows) {
  AppendHead(head, /*is_id_row=*/true, /*is_gone=*/true, rows);
}

void AppendMovedReport(const RowHead& head, std::string_view prepared, std::string_view body,
                       uint32_t move, uint32_t stored, std::string& rows) {
  for (const bool is_id_row : {true, false}) {
    AppendHead(head, is_id_row, /*is_gone=*/false, rows);
    if (!is_id_row) rows.append(prepared);
    // The rest of a row starts with `deployment` and `size`, which are little-endian.
    const size_t rest = rows.size() - (is_id_row ? kEmptyRestBytes : prepared.size());
    std::memcpy(&rows[rest + sizeof(uint64_t) + sizeof(uint32_t)], &move, sizeof(move));
    if (!is_id_row) RowWriter(rows).Text(body);
    rows.append(reinterpret_cast<const char*>(&stored), sizeof(stored));
  }
}

// The id row of one stored copy of a report. Earlier copies sort first.
struct StoredCopy {
  int64_t second;
  uint64_t arrival;
  uint64_t hash;
  uint64_t pattern;
  int64_t time;
  int64_t received;
  bool is_gone;

  auto operator<=>(const StoredCopy&) const = default;
};

// One commit. ClickHouse has no unique keys, so this looks up the ids, inserts the new ones, and
// looks again. If two daemons insert one id at once, at least one sees both copies and hides the
// later. A commit may stop after any step, because a resend repeats every step.
class Committer::Commit {
 public:
  Commit(Committer& committer, const std::vector<Waiter*>& group)
      : db_(committer.db_), group_(group) {
    size_t reports = 0;
    for (const Waiter* waiter : group) reports += waiter->batch.reports.size();
    items_.reserve(reports);
    uint64_t arrival = NextStamp(reports);
    absl::flat_hash_set<std::pair<std::string_view, std::string_view>> seen;
    for (Waiter* waiter : group) {
      waiter->added.assign(waiter->batch.reports.size(), IngestStore::Added::kDuplicate);
      for (size_t i = 0; i < waiter->batch.reports.size(); ++i) {
        const ReportRecord& report = waiter->batch.reports[i];
        if (seen.emplace(waiter->batch.project, report.id).second) {
          items_.push_back({waiter, i, &report, arrival++});
        }
      }
    }
  }

  absl::Status Run() {
    const Clock::time_point deadline = Clock::now() + kMaxRetryTime;
    for (uint64_t attempt = 1;; ++attempt) {
      absl::Status status = Attempt();
      if (!absl::IsAborted(status)) return status;
      if (Clock::now() > deadline) return absl::UnavailableError(status.message());
      std::this_thread::sleep_for(
          std::chrono::milliseconds(Random() % (std::min<uint64_t>(attempt, 10) * 20)));
    }
  }

 private:
  struct Item {
    Waiter* waiter;
    size_t index;
    const ReportRecord* report;
    uint64_t arrival;
    uint64_t project = 0;
    std::vector<StoredCopy> copies;  // The one that counts comes first.
    bool is_sent = false;
    bool is_kept = report->counted_under == 0;

    uint64_t pattern() const {
      return KeyOf(project, is_kept ? report->pattern->id : report->counted_under);
    }
    bool is_ours() const { return copies.empty() || copies.front().arrival == arrival; }
    // A duplicate may need them too, as the daemon that stored it may have died halfway.
    bool needs_dependencies() const {
      return is_kept &&
             (is_ours() || (!copies.front().is_gone && copies.front().pattern == pattern()));
    }
  };

  absl::Status Attempt() {
    TREEFALL_ASSIGN(catalog_, db_.facts.Recent());
    if (HasNewPatterns()) {
      TREEFALL_ASSIGN(catalog_, db_.facts.Fresh());
    }
    absl::flat_hash_map<std::string, uint64_t> projects;
    for (const Waiter* waiter : group_) {
      projects.try_emplace(waiter->batch.project, Project(*catalog_, waiter->batch.project).key());
    }
    for (Item& item : items_) item.project = projects[item.waiter->batch.project];
    TREEFALL_TRY(FindCopies());
    KeepReportsWithNoExample();
    const uint64_t generation = catalog_->generation();
    TREEFALL_TRY(WriteDependencies());
    TREEFALL_ASSIGN(const bool has_inserted, InsertNew());
    if (has_inserted) TREEFALL_TRY(FindCopies());

    TREEFALL_ASSIGN(catalog_, db_.facts.Fresh());
    for (const auto& [name, key] : projects) {
      if (Project(*catalog_, name).key() != key) return absl::AbortedError("a project was deleted");
    }
    // A garbage collection that began meanwhile may not have seen these reports.
    if (catalog_->generation() != generation) TREEFALL_TRY(WriteDependencies());
    return WriteEffects();
  }

  // Another daemon may have just stored such patterns, so they call for a fresh catalog.
  bool HasNewPatterns() const {
    return std::ranges::any_of(group_, [&](const Waiter* waiter) {
      const Project project(*catalog_, waiter->batch.project);
      return std::ranges::any_of(waiter->batch.reports, [&](const ReportRecord& report) {
        const ContentId id = report.counted_under != 0 ? report.counted_under : report.pattern->id;
        return project.Find<PatternFact>(project.PatternKey(id)) == nullptr;
      });
    });
  }

  // A report can only be counted under a pattern that has a stored report, and that the current
  // garbage collection will not erase.
  void KeepReportsWithNoExample() {
    if (std::ranges::all_of(items_, &Item::is_kept)) return;
    absl::flat_hash_set<uint64_t> kept_now;
    for (Item& item : items_) {
      if (!item.is_kept && !item.is_sent && !kept_now.contains(item.pattern())) {
        const PatternFact& fact = catalog_->Get<PatternFact>(item.project, item.pattern());
        item.is_kept =
            fact.stacks() == 0 || fact.is_emptied() || fact.generation() < catalog_->generation();
      }
      if (item.is_kept && item.copies.empty()) kept_now.insert(item.pattern());
    }
  }

  absl::Status FindCopies() {
    if (items_.empty()) return absl::OkStatus();
    absl::flat_hash_map<std::pair<uint64_t, std::string_view>, Item*> by_id;
    std::vector<std::string> ids;
    absl::flat_hash_set<uint64_t> projects;
    for (Item& item : items_) {
      item.copies.clear();
      by_id[{item.project, item.report->id}] = &item;
      ids.push_back(item.report->id);
      projects.insert(item.project);
    }
    const View view(db_, catalog_);
    TREEFALL_TRY(db_.cluster.Query(
        absl::StrCat(
            "SELECT project, id, toInt64(toUInt32(stored)), arrival, ", kCopyHash,
            ", owner, time, received, toUInt64(is_gone)",
            view.FromIds(AllOf(
                {In("project", std::vector(projects.begin(), projects.end())), In("id", ids)}))),
        [&](Row& row) {
          const std::pair<uint64_t, std::string_view> name{row.Number(), row.Bytes()};
          const StoredCopy copy{row.Signed(), row.Number(), row.Number(),     row.Number(),
                                row.Signed(), row.Signed(), row.Number() != 0};
          if (const auto item = by_id.find(name); item != by_id.end())
            item->second->copies.push_back(copy);
        },
        Cluster::kShortTimeout));
    for (Item& item : items_) std::ranges::sort(item.copies);
    return absl::OkStatus();
  }

  // Writes the projects, patterns and blobs that must exist before the reports do, and the losses.
  absl::Status WriteDependencies() {
    Draft draft(catalog_);
    PatternWriter writer(draft, db_);
    auto item = items_.begin();
    for (const Waiter* waiter : group_) {
      const Project project = MakeProject(draft, waiter->batch.project);
      for (const v1::Source* source : waiter->batch.sources)
        writer.blobs().AddSource(project.key(), *source);
      for (const v1::Loss* loss : waiter->batch.losses) AddLoss(draft, project, *loss);
      for (; item != items_.end() && item->waiter == waiter; ++item) {
        if (!item->needs_dependencies()) continue;
        for (const IssueRecord* issue : writer.Ensure(project, *item->report->pattern)) {
          if (!waiter->is_import)
            writer.PlaceNewIssue(project, *issue, item->report->received_unix_nanos);
        }
        for (const auto& code : item->report->codes) writer.blobs().AddCode(project.key(), *code);
      }
    }
    TREEFALL_ASSIGN(catalog_, writer.Commit());
    return absl::OkStatus();
  }

  // Inserts the reports that have no stored copy, and returns whether there were any.
  absl::StatusOr<bool> InsertNew() {
    std::string rows;
    for (Item& item : items_) {
      if (!item.copies.empty()) continue;
      // The previous insert may still arrive, and copies are distinguished by their arrival.
      if (std::exchange(item.is_sent, true)) item.arrival = NextStamp();
      const ReportRecord& report = *item.report;
      const RowHead head{item.project,
                         item.pattern(),
                         report.id,
                         report.time_unix_nanos,
                         report.received_unix_nanos,
                         item.arrival,
                         report.repeats};
      AppendHead(head, /*is_id_row=*/true, /*is_gone=*/!item.is_kept, rows);
      AppendHead(head, /*is_id_row=*/false, /*is_gone=*/!item.is_kept, rows);
      rows.append(item.waiter->rows[item.index]);
      RowWriter(rows).Text(item.is_kept ? std::string_view(report.body) : "");
    }
    TREEFALL_TRY(
        db_.cluster.Insert(db_.cluster.Table("reports_in") + kReportColumnNames, rows, false));
    return !rows.empty();
  }

  // Writes issue events and regressions and hides duplicates, whichever daemon stored the reports.
  absl::Status WriteEffects() {
    Draft draft(catalog_);
    const View view(db_, catalog_);
    IssueEventWriter events(draft, view);
    std::vector<uint64_t> hashes;
    std::optional<Project> project;
    for (const Item& item : items_) {
      if (item.copies.empty()) return absl::AbortedError("a shard has not shown what it was sent");
      const StoredCopy& first = item.copies.front();
      for (const StoredCopy& copy : item.copies) {
        // A copy with the same arrival belongs to a move, which hides one of the two itself.
        if (copy.arrival != first.arrival) hashes.push_back(copy.hash);
      }
      using enum IngestStore::Added;
      item.waiter->added[item.index] = !item.is_ours() ? kDuplicate
                                       : item.is_kept  ? kStored
                                                       : kCounted;
      if (item.waiter->is_import) continue;
      if (!project || project->key() != item.project)
        project.emplace(draft, item.waiter->batch.project);
      TREEFALL_TRY(events.Add(*project, first.pattern,
                              {item.report->id, "", first.time, first.received, first.arrival}));
    }
    HideDuplicates(draft, std::move(hashes));
    return db_.facts.Commit(draft).status();
  }

  Database& db_;
  const std::vector<Waiter*>& group_;
  std::vector<Item> items_;
  Snapshot catalog_;
};

absl::StatusOr<std::vector<IngestStore::Added>> Committer::Add(const WriteBatch& batch,
                                                               bool is_import) {
  Waiter waiter{batch, is_import};
  TREEFALL_ASSIGN(waiter.rows, rows_.Prepare(batch));
  for (const std::string& row : waiter.rows) waiter.bytes += row.size();
  for (const ReportRecord& report : batch.reports) waiter.bytes += report.body.size();
  for (const v1::Source* source : batch.sources) waiter.bytes += source->text().size();

  std::unique_lock lock(mutex_);
  queue_.push_back(&waiter);
  queue_changed_.wait(lock,
                      [&] { return waiter.result || (!is_writing_ && queue_.front() == &waiter); });
  if (!waiter.result) {
    std::vector<Waiter*> group;
    for (size_t bytes = 0; !queue_.empty() && bytes < kCommitBytes; queue_.pop_front()) {
      bytes += group.emplace_back(queue_.front())->bytes;
    }
    is_writing_ = true;
    lock.unlock();
    const CancellationScope shield = CancellationScope::Shield();
    const Clock::time_point start = Clock::now();
    const absl::Status status = CatchExceptions([&] { return Commit(*this, group).Run(); });
    if (const auto& on_commit = db_.cluster.options().on_commit) {
      on_commit(std::chrono::duration<double>(Clock::now() - start).count());
    }
    lock.lock();
    is_writing_ = false;
    for (Waiter* member : group) member->result = status;
    queue_changed_.notify_all();
  }
  TREEFALL_TRY(*waiter.result);
  return std::move(waiter.added);
}

StoreLoad Committer::Load() {
  const std::lock_guard lock(mutex_);
  StoreLoad load{0, queue_.size()};
  for (const Waiter* waiter : queue_) load.queued_bytes += waiter->bytes;
  return load;
}

void HideDuplicates(Draft& draft, std::vector<uint64_t> hashes) {
  if (hashes.empty()) return;
  std::ranges::sort(hashes);
  DuplicatesFact fact;
  fact.mutable_hashes()->Assign(hashes.begin(), hashes.end());
  draft.Put(kGlobal, KeyOf(hashes), std::move(fact));
}

}  // namespace treefall::clickhouse
