#include "storage/clickhouse/write/commit.h"

#include <algorithm>
#include <ranges>
#include <thread>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/search_text.h"
#include "storage/clickhouse/db/view.h"
#include "storage/clickhouse/write/patterns.h"
#include "storage/clickhouse/write/triage.h"
#include "storage/model/abandonment.h"
#include "storage/model/answers.h"

namespace treefall::clickhouse {
namespace {

// More than an issue shows, as daemons do not meet them in the same order.
constexpr int64_t kShapesOfLeaf = 2 * kMostShapes;
constexpr size_t kMostRemembered = 1'000'000;

// Two numbers, and then twelve texts and arrays.
constexpr size_t kEmptyRestBytes = 2 * sizeof(uint64_t) + 12;

// As a traceback's last lines have them, a line for each exception.
std::string TextOf(const ReportRecord& report, const v1::Report& outline, FoldedText& folded) {
  std::string text;
  for (int i = 0; i < outline.exceptions_size() && i < std::ssize(report.messages); ++i) {
    if (i > 0) text.push_back('\n');
    folded.Assign(FullTypeName(outline.exceptions(i)).append(": ").append(report.messages[i]));
    AppendMarked(folded, text);
  }
  return text;
}

void AppendHead(const RowHead& head, bool is_of_id, bool is_gone, std::string& rows) {
  RowWriter row(rows);
  row.Number(head.project).Number(is_of_id ? kIdHour : HourOf(head.time));
  row.Number(is_of_id ? 0 : head.pattern).Text(head.id).Number(is_of_id ? head.pattern : 0);
  row.Number(head.time).Number(head.received).Number(head.arrival).Flag(is_gone);
  if (is_of_id) rows.append(kEmptyRestBytes, '\0');
}

using Clock = std::chrono::steady_clock;

constexpr size_t kCommitBytes = size_t{64} << 20;
constexpr std::chrono::seconds kLongestRetrying(15);

}  // namespace

const char kReportColumnNames[] =
    " (project, hour, pattern, id, owner, time, received, arrival, is_gone, deployment, size, host,"
    " origin, type, shape_leaves, shapes, messages, are_first, text, tag_names, tag_values, codes,"
    " body)";

bool RowMaker::KeepsShape(uint64_t pattern, const ShapeRecord& shape) {
  const uint64_t name = KeyOf({{pattern, shape.leaf}}, shape.shape);
  const std::lock_guard lock(mutex_);
  if (shapes_.contains(name)) return true;
  if (shapes_.size() > kMostRemembered) {
    shapes_.clear();
    shapes_of_leaf_.clear();
  }
  int64_t& known = shapes_of_leaf_[KeyOf(pattern, shape.leaf)];
  if (known == kShapesOfLeaf) return false;
  ++known;
  return shapes_.insert(name).second;
}

absl::StatusOr<std::vector<std::string>> RowMaker::Prepare(const WriteBatch& batch) {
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
    bytes.reserve(2 * kRowBytes + WeightOf(report));
    RowWriter row(bytes);
    row.Number(DeploymentOf(pattern.release, pattern.environment)).Number(WeightOf(report));
    row.Text(report.origin->host).Text(report.origin->encoded).Text(report.type);
    const size_t shapes = report.shapes.size();
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Number(shape.leaf);
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) {
      row.Text(KeepsShape(project ^ pattern.id, shape) ? shape.shape : kOtherShapes);
    }
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Text(shape.message);
    row.Size(shapes);
    for (const ShapeRecord& shape : report.shapes) row.Flag(shape.is_first);
    row.Text(TextOf(report, outline->second, folded));
    // Of two tags with one name the last counts, and indexOf finds the first.
    row.Size(report.tags.size());
    for (const auto& [name, value] : report.tags | std::views::reverse) row.Text(name);
    row.Size(report.tags.size());
    for (const auto& [name, value] : report.tags | std::views::reverse) row.Text(value);
    row.Size(report.codes.size());
    for (const auto& code : report.codes) row.Number(code->id);
    row.Text(report.body);
  }
  return prepared;
}

void AppendRows(const RowHead& head, std::string_view prepared, std::string& rows) {
  AppendHead(head, /*is_of_id=*/true, /*is_gone=*/false, rows);
  AppendHead(head, /*is_of_id=*/false, /*is_gone=*/false, rows);
  rows.append(prepared);
}

void AppendTombstone(const RowHead& head, std::string& rows) {
  AppendHead(head, /*is_of_id=*/true, /*is_gone=*/true, rows);
}

// A row that is sorted by id.
struct Copy {
  int64_t second;
  uint64_t arrival;
  uint64_t mark;
  uint64_t pattern;
  int64_t time;
  int64_t received;
  bool is_gone;

  auto operator<=>(const Copy&) const = default;
};

// ClickHouse has no unique key, so this looks for the ids, inserts the new ones, and looks again:
// of two daemons that insert one id at once, at least one then sees both, and hides the later.
//
// It may stop anywhere. Each step leaves what a resend, which does all the steps, makes whole.
class Committer::Commit {
 public:
  Commit(Committer& committer, const std::vector<Waiter*>& group)
      : cluster_(committer.cluster_),
        ledger_(committer.ledger_),
        blobs_(committer.blobs_),
        group_(group) {
    size_t reports = 0;
    for (const Waiter* waiter : group) reports += waiter->batch.reports.size();
    items_.reserve(reports);
    uint64_t arrival = Stamp(reports);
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
    const Clock::time_point deadline = Clock::now() + kLongestRetrying;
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
    std::vector<Copy> copies;  // The one that counts comes first.
    bool is_sent = false;

    bool is_own() const { return copies.empty() || copies.front().arrival == arrival; }
    // The daemon that stored it may have died before it had furnished it for good.
    bool needs_furnishing() const {
      return is_own() || (!copies.front().is_gone &&
                          copies.front().pattern == KeyOf(project, report->pattern->id));
    }
  };

  absl::Status Attempt() {
    TREEFALL_ASSIGN(catalog_, ledger_.Recent());
    if (BringsPatterns()) {
      TREEFALL_ASSIGN(catalog_, ledger_.Fresh());
    }
    absl::flat_hash_map<std::string, uint64_t> projects;
    for (const Waiter* waiter : group_) {
      projects.try_emplace(waiter->batch.project, Book(*catalog_, waiter->batch.project).key());
    }
    for (Item& item : items_) item.project = projects[item.waiter->batch.project];
    TREEFALL_TRY(FindCopies());
    const uint64_t generation = catalog_->generation();
    TREEFALL_TRY(Furnish());
    TREEFALL_ASSIGN(const bool has_inserted, InsertNew());
    if (has_inserted) TREEFALL_TRY(FindCopies());

    TREEFALL_ASSIGN(catalog_, ledger_.Fresh());
    for (const auto& [name, key] : projects) {
      if (Book(*catalog_, name).key() != key) return absl::AbortedError("a project was deleted");
    }
    // A collection that began meanwhile may not have seen these reports.
    if (catalog_->generation() != generation) TREEFALL_TRY(Furnish());
    return Conclude();
  }

  // If so, another daemon may have brought them a moment ago.
  bool BringsPatterns() const {
    return std::ranges::any_of(group_, [&](const Waiter* waiter) {
      const Book book(*catalog_, waiter->batch.project);
      return std::ranges::any_of(waiter->batch.reports, [&](const ReportRecord& report) {
        return book.Find<PatternFact>(book.PatternKey(report.pattern->id)) == nullptr;
      });
    });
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
    const View view(cluster_, catalog_);
    TREEFALL_TRY(cluster_.QueryQuickly(
        absl::StrCat(
            "SELECT project, id, toInt64(toUInt32(stored)), arrival, ", kCopyMark,
            ", owner, time, received, toUInt64(is_gone)",
            view.FromIds(AllOf(
                {In("project", std::vector(projects.begin(), projects.end())), In("id", ids)}))),
        [&](Row& row) {
          const std::pair<uint64_t, std::string_view> name{row.Number(), row.Bytes()};
          const Copy copy{row.Signed(), row.Number(), row.Number(),     row.Number(),
                          row.Signed(), row.Signed(), row.Number() != 0};
          if (const auto item = by_id.find(name); item != by_id.end())
            item->second->copies.push_back(copy);
        }));
    for (Item& item : items_) std::ranges::sort(item.copies);
    return absl::OkStatus();
  }

  // Writes all that must be there before the reports are.
  absl::Status Furnish() {
    Draft draft(catalog_);
    PatternWriter writer(draft, blobs_);
    auto item = items_.begin();
    for (const Waiter* waiter : group_) {
      const Book book = MakeProject(draft, waiter->batch.project);
      for (const v1::Source* source : waiter->batch.sources)
        writer.blobs().AddSource(book.key(), *source);
      for (const v1::Loss* loss : waiter->batch.losses) AddLoss(draft, book, *loss);
      for (; item != items_.end() && item->waiter == waiter; ++item) {
        if (!item->needs_furnishing()) continue;
        writer.Keep(book, *item->report->pattern, waiter->is_history);
        for (const auto& code : item->report->codes) writer.blobs().AddCode(book.key(), *code);
      }
    }
    TREEFALL_ASSIGN(catalog_, writer.Commit(ledger_));
    return absl::OkStatus();
  }

  // Returns whether there were any.
  absl::StatusOr<bool> InsertNew() {
    std::string rows;
    for (Item& item : items_) {
      if (!item.copies.empty()) continue;
      // The insert before may yet arrive, and copies are told apart by this.
      if (std::exchange(item.is_sent, true)) item.arrival = Stamp();
      const ReportRecord& report = *item.report;
      AppendRows({item.project, KeyOf(item.project, report.pattern->id), report.id,
                  report.time_unix_nanos, report.received_unix_nanos, item.arrival},
                 item.waiter->rows[item.index], rows);
    }
    TREEFALL_TRY(cluster_.Insert(cluster_.Table("reports_in") + kReportColumnNames, rows, false));
    return !rows.empty();
  }

  // Writes what follows from the reports being there, whoever stored them.
  absl::Status Conclude() {
    Draft draft(catalog_);
    const View view(cluster_, catalog_);
    IssueEventWriter events(draft, view);
    std::vector<uint64_t> marks;
    std::optional<Book> book;
    for (const Item& item : items_) {
      if (item.copies.empty()) return absl::AbortedError("a shard has not shown what it was sent");
      const Copy& first = item.copies.front();
      for (const Copy& copy : item.copies) {
        if (copy.mark != first.mark) marks.push_back(copy.mark);
      }
      item.waiter->added[item.index] =
          item.is_own() ? IngestStore::Added::kStored : IngestStore::Added::kDuplicate;
      if (item.waiter->is_history) continue;
      if (!book || book->key() != item.project) book.emplace(draft, item.waiter->batch.project);
      TREEFALL_TRY(events.Add(*book, first.pattern,
                              {item.report->id, "", first.time, first.received, first.arrival}));
    }
    HideCopies(draft, std::move(marks));
    return ledger_.Commit(draft).status();
  }

  Cluster& cluster_;
  Ledger& ledger_;
  Blobs& blobs_;
  const std::vector<Waiter*>& group_;
  std::vector<Item> items_;
  Snapshot catalog_;
};

absl::StatusOr<std::vector<IngestStore::Added>> Committer::Add(const WriteBatch& batch,
                                                               bool is_history) {
  Waiter waiter{batch, is_history};
  TREEFALL_ASSIGN(waiter.rows, rows_.Prepare(batch));
  for (const std::string& row : waiter.rows) waiter.bytes += row.size();
  for (const v1::Source* source : batch.sources) waiter.bytes += source->text().size();

  std::unique_lock lock(mutex_);
  queue_.push_back(&waiter);
  turn_.wait(lock, [&] { return waiter.result || (!is_writing_ && queue_.front() == &waiter); });
  if (!waiter.result) {
    std::vector<Waiter*> group;
    for (size_t bytes = 0; !queue_.empty() && bytes < kCommitBytes; queue_.pop_front()) {
      bytes += group.emplace_back(queue_.front())->bytes;
    }
    is_writing_ = true;
    lock.unlock();
    const AbandonmentScope shield = AbandonmentScope::Shield();
    const Clock::time_point start = Clock::now();
    const absl::Status status = Commit(*this, group).Run();
    if (const auto& tell = cluster_.options().on_commit) {
      tell(std::chrono::duration<double>(Clock::now() - start).count());
    }
    lock.lock();
    is_writing_ = false;
    for (Waiter* member : group) member->result = status;
    turn_.notify_all();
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

void HideCopies(Draft& draft, std::vector<uint64_t> marks) {
  if (marks.empty()) return;
  std::ranges::sort(marks);
  CopiesFact fact;
  fact.mutable_marks()->Assign(marks.begin(), marks.end());
  draft.Put(kEveryone, KeyOf(marks), std::move(fact));
}

}  // namespace treefall::clickhouse
