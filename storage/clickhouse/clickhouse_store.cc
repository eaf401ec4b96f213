#include "storage/clickhouse/clickhouse_store.h"

#include <thread>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/schema.h"
#include "storage/clickhouse/leadership.h"
#include "storage/clickhouse/read/queries.h"
#include "storage/clickhouse/retention/row_deleter.h"
#include "storage/clickhouse/retention/sweeper.h"
#include "storage/clickhouse/write/patterns.h"
#include "storage/clickhouse/write/triage.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/answers.h"

namespace treefall {
namespace clickhouse {
namespace {

// What ingest asks for each request comes from a Recent catalog, and all else from a Fresh one.
class ClusterStore final : public ClickHouseStore {
 public:
  explicit ClusterStore(ClickHouseOptions options) : cluster_(std::move(options)) {}

  absl::Status Start() {
    TREEFALL_TRY(Migrate(cluster_, Migrations()));
    TREEFALL_TRY(CheckReplication(cluster_));
    return ledger_.Change(UpgradeTokens);
  }

  Importer& importer() override { return importer_; }

  absl::StatusOr<std::vector<Added>> Add(const WriteBatch& batch) override {
    return committer_.Add(batch, /*is_history=*/false);
  }

  absl::StatusOr<std::vector<std::string>> MissingSources(
      std::string_view project, const std::vector<std::string>& hashes) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Recent());
    return blobs_.MissingSources(Book(*catalog, project), hashes);
  }

  absl::StatusOr<std::vector<v1::Source>> GetSources(
      std::string_view project, const std::vector<std::string>& hashes) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Recent());
    return blobs_.GetSources(Book(*catalog, project), hashes);
  }

  absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
      std::string_view project, const std::vector<ContentId>& ids) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Recent());
    return blobs_.GetCodes(Book(*catalog, project), ids);
  }

  absl::Status AddUploads(std::string_view project, const v1::UploadRequest& request) override {
    return ledger_.Change(
        [&](Draft& draft) { clickhouse::AddUploads(draft, MakeProject(draft, project), request); });
  }

  absl::StatusOr<int64_t> UploadsVersion(std::string_view project,
                                         std::string_view release) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Recent());
    return std::ssize(RevisionsOf(Book(*catalog, project), release));
  }

  absl::StatusOr<ReleaseUploads> GetUploads(std::string_view project,
                                            std::string_view release) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Fresh());
    return clickhouse::GetUploads(Book(*catalog, project), release);
  }

  absl::StatusOr<std::vector<std::string>> AddDebugFiles(
      std::string_view project, const std::vector<DebugFile>& files) override {
    std::vector<std::string> releases;
    TREEFALL_TRY(ledger_.Change([&](Draft& draft) {
      releases = clickhouse::AddDebugFiles(draft, MakeProject(draft, project), files);
    }));
    return releases;
  }

  absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(std::string_view project,
                                                               std::string_view build_id) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Recent());
    const auto* fact = Book(*catalog, project).Find<DebugFact>(IdOfContent(build_id));
    return fact != nullptr ? std::optional(fact->file()) : std::nullopt;
  }

  absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(std::string_view project,
                                                            std::string_view release,
                                                            int64_t version) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Fresh());
    return clickhouse::PatternsBefore(Book(*catalog, project), blobs_, release, version);
  }

  absl::StatusOr<uint64_t> ReplacePatterns(std::string_view project,
                                           const std::vector<PatternRecord>& patterns,
                                           int64_t now) override {
    const std::lock_guard lock(mending_);
    return clickhouse::ReplacePatterns(cluster_, ledger_, blobs_, project, patterns, now);
  }

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const Selection& selection,
                                                    v1::ListIssuesRequest::Order order,
                                                    const Paging& paging, int64_t now) override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::ListIssues(view, blobs_, selection, order, paging, now);
  }

  absl::StatusOr<v1::GetIssueResponse> GetIssue(const IdMatch& match, int64_t now) override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::GetIssue(view, match, now);
  }

  absl::StatusOr<v1::ListReportsResponse> ListReports(const Selection& selection,
                                                      const Paging& paging) override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::ListReports(view, blobs_, selection, paging);
  }

  absl::StatusOr<v1::TailResponse> ReportsAfter(const Selection& selection,
                                                const std::string& cursor, size_t recent) override {
    return clickhouse::ReportsAfter(cluster_, ledger_, blobs_, selection, cursor, recent);
  }

  // Nothing tells it of what other daemons take.
  uint64_t AwaitChange(uint64_t seen, std::chrono::milliseconds patience) override {
    std::this_thread::sleep_for(patience);
    return seen + 1;
  }

  absl::StatusOr<FacetCounts> Count(const Selection& selection, const Facet& facet) override {
    TREEFALL_ASSIGN(const View view, Look());
    return CountReports(view, blobs_, selection, facet);
  }

  absl::Status VisitCells(const Selection& selection, const Grain& grain,
                          CellVisitor visit) override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::VisitCells(view, blobs_, selection, grain, visit);
  }

  absl::StatusOr<std::vector<HostSpread>> HostsOf(const std::vector<IdMatch>& issues) override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::HostsOf(view, issues);
  }

  absl::Status AddProject(const std::string& name) override { return Add({name}).status(); }

  absl::StatusOr<std::vector<ProjectFacts>> ListProjects() override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::ListProjects(view);
  }

  absl::StatusOr<std::string> ProjectName(int64_t number) override {
    for (const auto read : {&Ledger::Recent, &Ledger::Fresh}) {
      TREEFALL_ASSIGN(const Snapshot catalog, (ledger_.*read)());
      for (const Book& book : Book::AllIn(*catalog)) {
        if (book.number() == number) return book.name();
      }
    }
    return "";
  }

  StoreLoad Load() override {
    StoreLoad load = committer_.Load();
    if (const absl::StatusOr<View> view = Look(); view.ok())
      load.bytes = UsedBytes(*view).value_or(0);
    return load;
  }

  absl::StatusOr<NewsPage> NewsAfter(const std::string& cursor) override {
    return clickhouse::NewsAfter(cluster_, ledger_, cursor);
  }

  absl::StatusOr<std::optional<std::string>> GetRecord(const RecordId& id) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Fresh());
    return clickhouse::GetRecord(*catalog, id);
  }

  absl::Status PutRecord(const Record& record) override {
    return ledger_.Change([&](Draft& draft) { clickhouse::PutRecord(draft, record); });
  }

  absl::Status DeleteRecord(const RecordId& id) override {
    return ledger_.Change([&](Draft& draft) { clickhouse::DeleteRecord(draft, id); });
  }

  absl::StatusOr<std::vector<Record>> ListRecords(const std::string& kind,
                                                  const std::string& project) override {
    TREEFALL_ASSIGN(const Snapshot catalog, ledger_.Fresh());
    return clickhouse::ListRecords(*catalog, kind, project);
  }

  bool IsShared() const override { return true; }
  bool Leads(const std::string& job) override { return leadership_.Leads(job); }

  absl::StatusOr<std::vector<IdMatch>> FindIds(std::string_view project, std::string_view prefix,
                                               size_t limit) override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::FindIds(view, project, prefix, limit);
  }

  absl::StatusOr<v1::Report> GetReport(const IdMatch& match) override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::GetReport(view, blobs_, match);
  }

  absl::Status VisitReports(const std::vector<IdMatch>& matches, WeightedVisitor visit) override {
    TREEFALL_ASSIGN(const View view, Look());
    return clickhouse::VisitReports(view, blobs_, matches, visit);
  }

  absl::StatusOr<std::vector<v1::Issue>> UpdateIssues(const std::vector<IdMatch>& matches,
                                                      const TriageRule& rule,
                                                      int64_t now) override {
    std::vector<IssueRef> roots;
    TREEFALL_ASSIGN(Snapshot after, ledger_.TryChange([&](Draft& draft) -> absl::Status {
      const View before(cluster_, draft.base());
      TREEFALL_ASSIGN(roots, clickhouse::UpdateIssues(draft, before, matches, rule, now));
      return absl::OkStatus();
    }));
    const View view(cluster_, std::move(after));
    std::vector<Subject> subjects;
    subjects.reserve(roots.size());
    for (const auto& [project, root] : roots)
      subjects.push_back({Book(view.catalog(), project), root});
    return ReadIssues(view, subjects, EmptyActivity({}, now), kShapesInList);
  }

  absl::Status Sweep(const Retention& retention, int64_t now, Swept& swept) override {
    return sweeper_.Sweep(retention, now, swept);
  }

  absl::Status DeleteProject(const std::string& name) override {
    return sweeper_.DeleteProject(name);
  }

  absl::Status Backup(ChunkVisitor /*write*/) override {
    return absl::FailedPreconditionError(
        absl::StrCat("the reports are in ClickHouse; back up its database ",
                     cluster_.options().database, " with ClickHouse's own tools"));
  }

 private:
  absl::StatusOr<View> Look() { return View::Of(cluster_, ledger_); }

  Cluster cluster_;
  Ledger ledger_{cluster_};
  Blobs blobs_{cluster_};
  Committer committer_{cluster_, ledger_, blobs_};
  ClusterImporter importer_{cluster_, ledger_, blobs_, committer_};
  Sweeper sweeper_{cluster_, ledger_};
  std::mutex mending_;
  Leadership leadership_{cluster_, ledger_};
};

}  // namespace
}  // namespace clickhouse

absl::StatusOr<std::unique_ptr<ClickHouseStore>> ClickHouseStore::Open(ClickHouseOptions options) {
  auto store = std::make_unique<clickhouse::ClusterStore>(std::move(options));
  TREEFALL_TRY(store->Start());
  return store;
}

}  // namespace treefall
