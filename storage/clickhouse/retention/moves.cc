#include "storage/clickhouse/retention/moves.h"

#include <algorithm>
#include <map>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/retention/subtraction.h"
#include "storage/clickhouse/write/commit.h"
#include "storage/clickhouse/write/patterns.h"
#include "storage/model/report_body.h"
#include "storage/model/responses.h"

namespace treefall::clickhouse {
namespace {

std::string ScopeOfId(const Project& project, ContentId pattern) {
  return ScopeOf(project, std::vector<Pattern>{{project.PatternKey(pattern), nullptr}});
}

// One attempt to move reports. Aborted means that it should be repeated.
class Mover {
 public:
  Mover(Database& db, CountsWriter& counter, const View& start, std::string_view project,
        ContentId from, int64_t now)
      : db_(db),
        counter_(counter),
        start_(start),
        project_(start.catalog(), project),
        from_(project_.PatternKey(from)),
        scope_(ScopeOfId(project_, from)),
        now_(now),
        batch_{project_.name()} {}

  absl::StatusOr<uint64_t> Run(const std::vector<ReportMove>& moves, ReportDescriber describe) {
    TREEFALL_TRY(Read(moves, describe));
    if (originals_.empty()) return 0;
    // The counting job must not see the copies, whatever it knows about this move.
    if (std::ranges::max(originals_, {}, &Original::stored).stored >=
        start_.counts().uncounted_from()) {
      TREEFALL_TRY(counter_.CountAll(now_).status());
      return absl::AbortedError("the reports have not been counted yet");
    }
    TREEFALL_TRY(InsertCopies());
    TREEFALL_TRY(Publish());
    TREEFALL_TRY(
        RenewAfterCollection(db_, start_.catalog().generation(), project_.name(), destinations_));
    return reports_;
  }

 private:
  struct Original {
    uint64_t arrival, hash;
    int64_t stored;
  };

  absl::Status Read(const std::vector<ReportMove>& moves, ReportDescriber describe) {
    absl::flat_hash_map<std::string, std::shared_ptr<const PatternRecord>> patterns;
    std::vector<std::string> ids;
    for (const ReportMove& move : moves) {
      if (project_.PatternKey(move.pattern->id) != from_)
        patterns.emplace(ids.emplace_back(move.id), move.pattern);
    }
    if (ids.empty()) return absl::OkStatus();
    absl::Status status;
    absl::flat_hash_set<ContentId> seen;
    TREEFALL_TRY(start_.Query(
        absl::StrCat(
            "SELECT arrival, ", kCopyHash,
            ", toInt64(toUInt32(stored)), id, time, received, type, messages[1], origin, body, ",
            kRepeatsOfRow, ", codes", start_.FromReports(AllOf({scope_, In("id", ids)}), "1"),
            " ORDER BY arrival"),
        [&](Row& row) {
          originals_.push_back({row.Number(), row.Number(), row.Signed()});
          ReportRecord& record = batch_.reports.emplace_back(
              ReportRecord{row.Text(), row.Signed(), row.Signed(), row.Text(), row.Text()});
          v1::Origin origin;
          if (!origin.ParseFromString(row.Text())) status.Update(Damaged("origin"));
          record.origin = std::make_shared<const OriginRecord>(origin);
          record.body = row.Text();
          record.repeats = row.Signed();
          reports_ += record.count();
          for (size_t codes = row.Size() - (record.repeats > 0 ? 1 : 0); codes > 0; --codes) {
            SharedRecord code("");
            code.id = row.Number();
            record.codes.push_back(std::make_shared<const SharedRecord>(std::move(code)));
          }
          if (record.repeats > 0) record.first_unix_nanos = row.Signed();
        }));
    TREEFALL_TRY(status);
    v1::Report report;
    for (ReportRecord& record : batch_.reports) {
      record.pattern = patterns.at(record.id);
      if (seen.insert(record.pattern->id).second) destinations_.push_back(record.pattern.get());
      TREEFALL_TRY(DescribeRecord(describe, record, report));
    }
    return absl::OkStatus();
  }

  absl::Status InsertCopies() {
    TREEFALL_ASSIGN(const std::vector<std::string> prepared, RowEncoder().Prepare(batch_));
    std::string rows;
    for (size_t i = 0; i < prepared.size(); ++i) {
      const ReportRecord& report = batch_.reports[i];
      AppendMovedReport({project_.key(), project_.PatternKey(report.pattern->id), report.id,
                         report.time_unix_nanos, report.received_unix_nanos, originals_[i].arrival,
                         report.repeats},
                        prepared[i], report.body, number_,
                        static_cast<uint32_t>(originals_[i].stored), rows);
    }
    MoveFact fact;
    fact.set_order(NextStamp());
    TREEFALL_TRY(db_.facts.Change([&](Draft& draft) { draft.Put(kGlobal, number_, fact); }));
    std::string columns = kReportColumnNames;
    columns.insert(columns.size() - 1, ", stored");
    TREEFALL_TRY(db_.cluster.Insert(db_.cluster.Table("reports") + columns, rows, false));
    return Pause(db_.cluster.replica_lag());
  }

  absl::Status Publish() {
    std::vector<uint64_t> hashes(originals_.size());
    std::ranges::transform(originals_, hashes.begin(), &Original::hash);
    const auto show_copies = [&](Draft& draft) {
      draft.Erase<MoveFact>(kGlobal, number_);
      HideDuplicates(draft, hashes);
    };
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Fresh());
    const auto preview = std::make_shared<Draft>(catalog);
    show_copies(*preview);
    const View before(db_, catalog), after(db_, preview);

    TREEFALL_ASSIGN(Remainder remainder, CountsWithout(before, scope_, In(kCopyHash, hashes)));
    TREEFALL_ASSIGN(const int64_t copies, CountCopies(after, remainder.counts));
    if (remainder.taken != reports_ || copies != remainder.taken)
      return absl::AbortedError("some of the reports were removed or moved meanwhile");
    uint64_t left = 0;
    // `start_` refuses this if it is so old that a sweep could soon delete the copies.
    TREEFALL_TRY(start_.Query("SELECT count()" + after.FromReports(scope_),
                              [&](Row& row) { left = row.Number(); }));
    return counter_.Replace(before, from_, remainder.counts, [&](Draft& draft) {
      if (HasLaterMove(draft)) return absl::AbortedError("another daemon is moving reports too");
      show_copies(draft);
      return WritePatterns(draft, left == 0);
    });
  }

  // Of two moves that run at once, the earlier gives way. So one that has died blocks no other.
  bool HasLaterMove(const Catalog& catalog) const {
    const std::pair<uint64_t, uint64_t> own(catalog.Get<MoveFact>(kGlobal, number_).order(),
                                            number_);
    return std::ranges::any_of(catalog.All<MoveFact>(), [&](const auto& move) {
      return std::pair(move.second->order(), move.first) > own;
    });
  }

  // Adds the counts of the copies to `rows`, and returns their number.
  absl::StatusOr<int64_t> CountCopies(const View& view, CountRows& rows) const {
    std::vector<Pattern> patterns;
    patterns.reserve(destinations_.size());
    for (const PatternRecord* each : destinations_)
      patterns.push_back({project_.PatternKey(each->id)});
    const std::string is_copy =
        AllOf({ScopeOf(project_, patterns), absl::StrCat(kMoveOfRow, " = ", number_)});
    int64_t copies = 0;
    for (const By by : kAllCountKinds) {
      const std::string times =
          by == By::kMinute ? During({.first = view.counts().minutes_from()}) : "";
      TREEFALL_TRY(
          ReadCounts(view, CountReports(view, by, 0, AllOf({is_copy, times})), [&](Count& count) {
            if (by == By::kTotal) copies += count.reports;
            rows[by].push_back(std::move(count));
          }));
    }
    return copies;
  }

  absl::Status WritePatterns(Draft& draft, bool is_emptied) const {
    const Project project(draft, project_.name());
    const PatternFact* source = project.Find<PatternFact>(from_);
    if (source == nullptr) return absl::AbortedError("the reports' pattern was removed meanwhile");
    PatternWriter writer(draft, db_);
    Regrouping regrouping{ReprocessCause::kRules};
    for (const PatternRecord* pattern : destinations_) {
      const auto created = writer.Ensure(project, *pattern);
      const PatternFact& stored = project.Get<PatternFact>(project.PatternKey(pattern->id));
      TREEFALL_TRY(regrouping.Add(project.MembershipsOf(*source), project.MembershipsOf(stored),
                                  *pattern, created));
    }
    // The fact stays, because another daemon may be storing a report of this pattern right now.
    if (is_emptied) {
      PatternFact emptied = *source;
      emptied.set_is_emptied(true);
      writer.PutFact(project, from_, std::move(emptied), /*steps=*/1);
    }
    writer.FollowReports(project, std::move(regrouping), now_);
    return writer.WriteBlobs();
  }

  Database& db_;
  CountsWriter& counter_;
  const View& start_;
  const Project project_;
  const uint64_t from_;
  const std::string scope_;
  const int64_t now_;
  const uint32_t number_ = static_cast<uint32_t>(1 + Random() % UINT32_MAX);
  WriteBatch batch_;
  std::vector<Original> originals_;  // In the order of the batch's reports.
  int64_t reports_ = 0;              // Their count, with repeats.
  std::vector<const PatternRecord*> destinations_;
};

}  // namespace

absl::StatusOr<StoredReportPage> ListPatternReports(const View& view, const Project& project,
                                                    ContentId pattern, const std::string& page) {
  TREEFALL_ASSIGN(const ListPosition start, PageStart({.page = page, .reverse = true}));
  const std::string scope = ScopeOfId(project, pattern);
  const std::string is_on_page =
      page.empty() ? ""
                   : AllOf({During({.first = start.time}),
                            absl::StrCat("time != ", start.time, " OR arrival >= ", start.row)});
  // Find the page's end first, so that no bodies are sorted.
  StoredReportPage result;
  std::vector<uint64_t> arrivals;
  TimeRange times = TimeRange::None();
  int64_t bytes = 0;
  TREEFALL_TRY(view.Query(absl::StrCat("SELECT time, arrival, toInt64(", kSizeOfRow, ")",
                                       view.FromReports(AllOf({scope, is_on_page})),
                                       " ORDER BY time, arrival LIMIT ", kMaxMovedReports + 1),
                          [&](Row& row) {
                            const ListPosition place{row.Signed(), row.Signed()};
                            if (std::ssize(arrivals) < kMaxMovedReports && bytes < kMaxMovedBytes) {
                              arrivals.push_back(place.row);
                              times.Add({place.time, place.time});
                            } else if (result.next_page.empty()) {
                              result.next_page = EncodePosition(place);
                            }
                            bytes += row.Signed();
                          }));
  if (arrivals.empty()) return result;
  absl::Status status;
  TREEFALL_TRY(view.Query(
      absl::StrCat("SELECT id, time, type, messages[1], body",
                   view.FromReports(AllOf({scope, During(times), In("arrival", arrivals)}), "1"),
                   " ORDER BY time, arrival"),
      [&](Row& row) {
        const ReportRecord record{row.Text(), row.Signed(), 0, row.Text(), row.Text()};
        v1::Report& report = result.reports.emplace_back();
        status.Update(UnpackBody(row.Bytes(), record.type, record.message, report));
        report.set_id(record.id);
        report.set_time_unix_nanos(record.time_unix_nanos);
      }));
  TREEFALL_TRY(status);
  return result;
}

absl::StatusOr<uint64_t> MoveReports(Database& db, CountsWriter& counter, std::string_view project,
                                     ContentId from, const std::vector<ReportMove>& moves,
                                     ReportDescriber describe, int64_t now) {
  constexpr int kMaxAttempts = 12;
  absl::StatusOr<uint64_t> moved = absl::AbortedError("");
  for (int attempt = 0; absl::IsAborted(moved.status()); ++attempt) {
    if (attempt == kMaxAttempts) return absl::UnavailableError(moved.status().message());
    TREEFALL_TRY(Pause(std::chrono::milliseconds(Random() % (1 + 50 * attempt * attempt))));
    TREEFALL_ASSIGN(const View view, db.FreshView());
    moved = Mover(db, counter, view, project, from, now).Run(moves, describe);
  }
  if (!moved.ok() || *moved == 0) return moved;
  // The move is complete, and a sweep also does these steps. Every query lists the hidden rows, so
  // they are deleted now if there are many.
  counter.SumIfDue().IgnoreError();
  TREEFALL_ASSIGN(const Snapshot catalog, db.facts.Recent());
  int64_t hidden = 0;
  for (const auto& [key, copies] : catalog->All<DuplicatesFact>()) hidden += copies->hashes_size();
  RowDeleter deleter(db.cluster, [] { return absl::OkStatus(); });
  if (hidden >= kMaxMovedReports) DeleteHiddenReports(db.facts, deleter).IgnoreError();
  return moved;
}

absl::Status DeleteHiddenReports(FactTable& facts, RowDeleter& deleter) {
  TREEFALL_ASSIGN(const Snapshot catalog, facts.Fresh());
  Draft draft(catalog);
  std::vector<uint64_t> hashes, moves;
  for (const auto& [key, copies] : catalog->All<DuplicatesFact>()) {
    hashes.insert(hashes.end(), copies->hashes().begin(), copies->hashes().end());
    draft.Erase<DuplicatesFact>(kGlobal, key);
  }
  for (const auto& [key, move] : catalog->All<MoveFact>()) {
    if (IsExpired(move->order())) draft.Erase<MoveFact>(kGlobal, moves.emplace_back(key));
  }
  TREEFALL_TRY(deleter.DeleteAmong("reports", kCopyHash, hashes, ""));
  TREEFALL_TRY(deleter.DeleteAmong("reports", kMoveOfRow, moves, ""));
  return facts.Commit(draft).status();
}

}  // namespace treefall::clickhouse
