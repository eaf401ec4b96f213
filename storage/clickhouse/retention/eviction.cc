#include "storage/clickhouse/retention/eviction.h"

#include <algorithm>
#include <map>
#include <set>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/blobs.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/thinning.h"

namespace treefall::clickhouse {
namespace {

constexpr uint64_t kIdBytes = 40;
// How many of a pattern's arrivals are read to find where its cut falls.
constexpr int64_t kSampled = 512;

std::string IsNoKeeper(const KeptReports& keepers) {
  std::vector<uint64_t> all;
  for (const auto& [pattern, some] : keepers) all.insert(all.end(), some.begin(), some.end());
  return "NOT " + Among("arrival", all);
}

// Erases a project's patterns, and the issues that are left with none. Returns how many heads went.
uint64_t Forget(Draft& draft, const Book& book, const std::vector<Pattern>& patterns) {
  std::set<uint64_t> heads;
  for (const Pattern& pattern : patterns) {
    if (draft.Get<PatternFact>(book.key(), pattern.key).generation() >= draft.generation())
      continue;
    std::ranges::copy(book.IssuesOf(*pattern.fact).roots, std::inserter(heads, heads.end()));
    draft.Erase<PatternFact>(book.key(), pattern.key);
  }
  for (const Pattern& pattern : book.Patterns()) {
    for (const uint64_t head : book.IssuesOf(*pattern.fact).roots) heads.erase(head);
  }
  std::set<uint64_t> issues;
  for (const auto& [id, issue] : book.All<IssueFact>()) {
    if (heads.contains(book.HeadOf(id)) && issue->generation() < draft.generation())
      issues.insert(id);
  }
  for (const uint64_t id : issues) {
    draft.Erase<IssueFact>(book.key(), id);
    draft.Erase<TriageState>(book.key(), id);
  }
  for (const auto& [key, change] : book.All<ChangeFact>()) {
    if (issues.contains(change->issue())) draft.Erase<ChangeFact>(book.key(), key);
  }
  for (const auto& [key, news] : book.All<NewsFact>()) {
    if (issues.contains(news->issue())) draft.Erase<NewsFact>(book.key(), key);
  }
  return heads.size();
}

KeptReports KeepersOf(const View& view, const Totals& totals) {
  KeptReports kept;
  for (const Book& book : Book::AllIn(view.catalog())) {
    std::vector<PatternEnds> ends;
    for (const auto& [key, pattern] : book.Patterns()) {
      const auto total = totals.find(key);
      if (total == totals.end() || pattern->stacks() == 0) continue;
      ends.push_back({key, total->second.first, total->second.last()});
      for (const auto& membership : pattern->memberships())
        ends.back().issues.push_back(membership.issue());
    }
    KeepFirstAndNewest(ends, kept);
  }
  return kept;
}

// By the hash of a blob's project and key.
using BlobSizes = absl::flat_hash_map<uint64_t, uint64_t>;

void AddFile(const Book& book, const v1::UploadedFile& file, const BlobSizes& sizes,
             StoredUpload& upload) {
  constexpr uint64_t kFactBytes = 64;  // About what a file's fact takes beside its message.
  upload.own_bytes += kFactBytes + file.ByteSizeLong();
  for (const std::string& hash : file.chunks()) {
    const auto chunk = sizes.find(KeyOf({{book.key()}}, SourceKey(hash)));
    if (chunk != sizes.end()) upload.chunks.insert(*chunk);
  }
}

void AddUploadsOf(const Book& book, const Stock& stock, const BlobSizes& sizes,
                  std::vector<StoredUpload>& all) {
  std::map<std::string, StoredUpload> releases, builds;
  for (const auto& [key, release] : book.All<ReleaseFact>()) {
    const int64_t time = release->uploaded_unix_nanos();
    releases[release->name()] = {{book.name(), release->name(), true}, time, time};
  }
  for (const auto& [key, fact] : book.All<FileFact>()) {
    if (releases.contains(fact->release()))
      AddFile(book, fact->file(), sizes, releases[fact->release()]);
  }
  for (const auto& [key, debug] : book.All<DebugFact>()) {
    const int64_t time = debug->uploaded_unix_nanos();
    builds[debug->build()] = {{book.name(), debug->build(), false}, time, time};
    AddFile(book, debug->file(), sizes, builds[debug->build()]);
  }
  for (const Pattern& pattern : book.Patterns()) {
    const auto stored = stock.find(pattern.key);
    if (stored == stock.end()) continue;
    const auto use = [&](std::map<std::string, StoredUpload>& uploads, const std::string& name) {
      const auto found = uploads.find(name);
      if (found == uploads.end()) return;
      found->second.name.had_reports = true;
      found->second.used_unix_nanos =
          std::max(found->second.used_unix_nanos, stored->second.last_seen);
    };
    use(releases, pattern.fact->release());
    for (const std::string& build : pattern.fact->builds()) use(builds, build);
  }
  for (auto* uploads : {&releases, &builds}) {
    for (auto& [name, upload] : *uploads) all.push_back(std::move(upload));
  }
}

std::vector<StoredUpload> ListUploads(const View& view, const Stock& stock,
                                      const BlobSizes& sizes) {
  std::vector<StoredUpload> uploads;
  for (const Book& book : Book::AllIn(view.catalog())) AddUploadsOf(book, stock, sizes, uploads);
  return uploads;
}

// Returns 0 if it is gone.
int64_t UploadTime(const Book& book, const Swept::Upload& upload) {
  const uint64_t key = IdOfContent(upload.name);
  return upload.is_release ? book.catalog().Get<ReleaseFact>(book.key(), key).uploaded_unix_nanos()
                           : book.catalog().Get<DebugFact>(book.key(), key).uploaded_unix_nanos();
}

}  // namespace

absl::StatusOr<uint64_t> Reaper::Remove(const View& view, const std::string& where,
                                        const std::map<uint64_t, uint64_t>& limits,
                                        const KeptReports& keepers) {
  uint64_t removed = 0;
  for (auto next = limits.begin(); next != limits.end();) {
    std::map<uint64_t, uint64_t> some;
    KeptReports spared;
    // A pattern has a limit and two keepers at most.
    for (; next != limits.end() && some.size() < kValuesInMutation / 2; ++next) {
      some.insert(*next);
      if (const auto found = keepers.find(next->first); found != keepers.end())
        spared.insert(*found);
    }
    const std::string doomed = AllOf(
        {where, view.Sealed(), "arrival <= " + LookUp(kOwnPattern, some, "0"), IsNoKeeper(spared)});
    uint64_t reports = 0;
    int64_t until = 0;
    TREEFALL_TRY(
        cluster_.Query("SELECT count(), max(time)" + view.FromReports(doomed), [&](Row& row) {
          reports = row.Number();
          until = row.Signed();
        }));
    if (reports == 0) continue;
    TREEFALL_TRY(sealer_.NoteRemoval(until));
    TREEFALL_TRY(remover_.DeleteReports(doomed, ids_received_after_));
    removed += reports;
  }
  return removed;
}

absl::Status Reaper::Age(const View& view, int64_t received_before) {
  const std::string is_old = absl::StrCat("received < ", received_before);
  std::map<uint64_t, uint64_t> limits;
  TREEFALL_TRY(
      view.Query("SELECT pattern, max(arrival)" + view.FromReports(is_old) + " GROUP BY pattern",
                 [&](Row& row) { limits.insert({row.Number(), row.Number()}); }));
  if (limits.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, "1"));
  TREEFALL_ASSIGN(const uint64_t removed, Remove(view, is_old, limits, KeepersOf(view, totals)));
  swept_.aged_reports += removed;
  return absl::OkStatus();
}

absl::StatusOr<bool> Reaper::Thin(const View& view, double used, double excess, int pass) {
  TREEFALL_ASSIGN(const Stock stock, TakeStock(view));
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, "1"));
  const KeptReports keepers = KeepersOf(view, totals);
  Survey survey;
  double estimate = 1;
  for (const Book& book : Book::AllIn(view.catalog())) {
    for (const Pattern& pattern : book.Patterns()) {
      const auto found = stock.find(pattern.key);
      if (found == stock.end()) continue;
      const Stored& stored = found->second;

      Survey::Pattern& row = survey.patterns.emplace_back(Survey::Pattern{
          static_cast<int64_t>(pattern.key), stored.reports, 0,
          static_cast<double>(stored.bytes) / static_cast<double>(stored.reports), kPatternBytes});
      for (const uint64_t head : book.IssuesOf(*pattern.fact).roots)
        row.heads.push_back(static_cast<int64_t>(KeyOf(book.key(), head)));
      estimate += static_cast<double>(stored.bytes) + kPatternBytes;
    }
  }
  survey.Keep(keepers);
  // The plan allows for reports that take more than their estimate, and here they may take less.
  for (Survey::Pattern& pattern : survey.patterns) {
    pattern.bytes_each *= std::min(used / estimate, 1.0);
    pattern.own_bytes *= std::min(used / estimate, 1.0);
  }
  std::ranges::sort(survey.patterns, {},
                    [&](const Survey::Pattern& each) { return stock.at(each.number).last_seen; });
  const Thinning thinning = PlanThinning(survey, used, excess, pass);

  std::map<uint64_t, uint64_t> cuts, strides, limits;
  for (const auto& [pattern, reports] : thinning.cuts) {
    cuts[pattern] = reports;
    strides[pattern] = stock.at(pattern).reports / kSampled + 1;
  }
  const std::string stride = LookUp("pattern", strides, "0");
  TREEFALL_TRY(view.Query(
      "SELECT pattern, arraySort(groupArray(arrival))" +
          view.FromReports(
              AllOf({stride + " > 0", "intHash64(arrival) % greatest(" + stride + ", 1) = 0",
                     IsNoKeeper(keepers)})) +
          " GROUP BY pattern",
      [&](Row& row) {
        const uint64_t pattern = row.Number();
        for (size_t i = 0, size = row.Size(); i < size; ++i) {
          const uint64_t arrival = row.Number();
          if (i * strides[pattern] < cuts[pattern]) limits[pattern] = arrival;
        }
      }));
  TREEFALL_ASSIGN(const uint64_t removed, Remove(view, "", limits, keepers));
  swept_.thinned_reports += removed;
  return thinning.is_exhausted;
}

absl::Status Reaper::FoldHosts(int64_t kept) {
  TREEFALL_ASSIGN(const View view, View::Of(cluster_, ledger_));
  if (!view.counts().has_removed_until()) return absl::OkStatus();
  // By pattern, a time before which a host's reports must all lie.
  std::map<uint64_t, uint64_t> limits;
  const std::string hosts = Select({"pattern", "name", "max(last_seen)"}) +
                            view.FromCounts(IsBy(By::kHost) + " AND notEmpty(name)") +
                            " GROUP BY c1, c2";
  TREEFALL_TRY(view.Query(
      absl::StrCat("SELECT c1, arrayElement(arraySort(groupArray(c3)), ", -1 - kept, ") FROM (",
                   hosts, ") WHERE ", Within("c3", {0, view.counts().removed_until()}),
                   " GROUP BY c1 HAVING count() > ", kept),
      [&](Row& row) { limits.insert({row.Number(), row.Number() + 1}); }));
  if (limits.empty()) return absl::OkStatus();
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, "1"));
  TREEFALL_TRY(view.Query("SELECT pattern, min(time)" +
                              view.FromReports(IsNoKeeper(KeepersOf(view, totals))) +
                              " GROUP BY pattern",
                          [&](Row& row) {
                            const auto limit = limits.find(row.Number());
                            const uint64_t oldest = std::max<int64_t>(row.Signed(), 0);
                            if (limit != limits.end())
                              limit->second = std::min(limit->second, oldest);
                          }));
  // First each host gets one row, with its last time.
  if (view.counts().batches_size() > 1) TREEFALL_TRY(sealer_.RewriteAll({}));
  return sealer_.RewriteAll({.host = absl::StrCat("if(last_seen >= 0 AND toUInt64(last_seen) < ",
                                                  LookUp("pattern", limits, "0"), ", '', name)")});
}

absl::Status Reaper::CollectIds(uint64_t most_bytes) {
  const std::string is_gone = absl::StrCat("hour = ", kIdHour, " AND is_gone = 1");
  TREEFALL_TRY(
      remover_.Delete("reports", absl::StrCat(is_gone, " AND received <= ", ids_received_after_)));
  const std::string from = absl::StrCat(" FROM ", cluster_.Table("reports"), " WHERE ", is_gone);
  TREEFALL_ASSIGN(const uint64_t ids, cluster_.Number("SELECT count()" + from));
  const uint64_t kept = IdsToKeep(ids, most_bytes / kIdBytes);
  if (kept == ids) return absl::OkStatus();
  const double share = 1 - static_cast<double>(kept) / static_cast<double>(ids);
  TREEFALL_ASSIGN(const uint64_t last,
                  cluster_.Number(absl::StrCat("SELECT toUInt64(quantile(", share,
                                               ")(toFloat64(arrival)))", from)));
  return remover_.Delete("reports", absl::StrCat(is_gone, " AND arrival <= ", last));
}

absl::Status Reaper::ForgetIssues(const View& view, double share) {
  const std::vector<Book> books = Book::AllIn(view.catalog());
  size_t all = 0;
  for (const Book& book : books) all += book.All<IssueFact>().size();
  const Book& book = *std::ranges::max_element(
      books, {}, [](const Book& each) { return each.All<IssueFact>().size(); });
  const std::string in_project = absl::StrCat("project = ", book.key());
  TREEFALL_ASSIGN(const Totals totals, TotalsOf(view, in_project));
  std::map<uint64_t, uint64_t> newest;  // By head.
  for (const auto& [key, total] : totals) {
    const PatternFact* pattern = book.Find<PatternFact>(key);
    if (pattern == nullptr) continue;
    for (const uint64_t head : book.IssuesOf(*pattern).roots)
      newest[head] = std::max(newest[head], total.newest);
  }
  std::vector<uint64_t> issues;
  for (const uint64_t head : ChooseQuietestIssues(newest, all, share))
    std::ranges::copy(book.MembersOf(head), std::back_inserter(issues));
  std::vector<Pattern> patterns = book.PatternsOf(issues);
  const auto spare_renewed = [&](const Catalog& catalog) {
    std::erase_if(patterns, [&](const Pattern& each) {
      return catalog.Get<PatternFact>(book.key(), each.key).generation() >=
             view.catalog().generation();
    });
  };
  spare_renewed(view.catalog());

  std::map<uint64_t, uint64_t> limits;
  for (const Pattern& pattern : patterns) limits[pattern.key] = INT64_MAX;
  TREEFALL_TRY(Remove(view, in_project, limits, {}).status());
  // Reports are counted during a removal.
  TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Fresh());
  spare_renewed(*catalog);
  TREEFALL_TRY(sealer_.RewriteAll({.where = "NOT (" + ScopeOf(book, patterns) + ")"}));
  return ledger_.Change(
      [&](Draft& draft) { swept_.issues += Forget(draft, Book(draft, book.name()), patterns); });
}

absl::StatusOr<std::vector<Swept::Upload>> RemoveStaleUploads(const View& view, Ledger& ledger,
                                                              int64_t uploaded_before,
                                                              uint64_t max_bytes) {
  std::vector<Swept::Upload> removed;
  const bool has_size_limit = max_bytes != UINT64_MAX;
  const auto may_go = [&](const StoredUpload& upload) {
    return has_size_limit || upload.uploaded_unix_nanos < uploaded_before;
  };
  if (std::ranges::none_of(ListUploads(view, {}, {}), may_go)) return removed;
  TREEFALL_ASSIGN(const Stock stock, TakeStock(view));
  BlobSizes sizes;
  if (has_size_limit) {
    TREEFALL_TRY(view.Query(
        "SELECT project, key, size FROM " + view.cluster().Table("blobs") + " WHERE key >= 's'",
        [&](Row& row) {
          const uint64_t project = row.Number();
          const uint64_t blob = KeyOf({{project}}, row.Bytes());
          sizes[blob] = row.Number();
        }));
  }
  const std::vector<StoredUpload> stale =
      ChooseStaleUploads(ListUploads(view, stock, sizes), uploaded_before, max_bytes);
  TREEFALL_TRY(ledger.Change([&](Draft& draft) {
    for (const StoredUpload& upload : stale) {
      const Book book(draft, upload.name.project);
      // It may have been uploaded again meanwhile.
      if (UploadTime(book, upload.name) != upload.uploaded_unix_nanos) continue;
      (upload.name.is_release ? RemoveUploads : RemoveDebugFile)(draft, book, upload.name.name);
      removed.push_back(upload.name);
    }
  }));
  return removed;
}

}  // namespace treefall::clickhouse
