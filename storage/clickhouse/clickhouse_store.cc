#include "storage/clickhouse/clickhouse_store.h"

#include <thread>

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/clickhouse/db/schema.h"
#include "storage/clickhouse/leadership.h"
#include "storage/clickhouse/read/queries.h"
#include "storage/clickhouse/retention/moves.h"
#include "storage/clickhouse/retention/row_deleter.h"
#include "storage/clickhouse/retention/sweeper.h"
#include "storage/clickhouse/write/reprocessing.h"
#include "storage/clickhouse/write/triage.h"
#include "storage/clickhouse/write/updates.h"
#include "storage/model/responses.h"

namespace treefall {
namespace clickhouse {
namespace {

// The reads that ingest makes for every request use a Recent catalog. Others use a Fresh one.
class ClusterStore final : public ClickHouseStore {
 public:
  explicit ClusterStore(ClickHouseOptions options) : db_(std::move(options)) {}

  absl::Status Start() {
    const std::string tables =
        "SELECT name FROM system.tables WHERE database = " + Quoted(db_.cluster.options().database);
    TREEFALL_TRY(db_.cluster.ForEachNode([&](Cluster::Node& node) {
      return db_.cluster.QueryNode(node, tables, [&](Row& row) { is_new_ &= row.Bytes().empty(); });
    }));
    TREEFALL_TRY(Migrate(db_.cluster, Migrations()));
    TREEFALL_TRY(CheckReplication(db_.cluster));
    return db_.facts.Change(UpgradeTokens);
  }

  Importer& importer() override { return importer_; }
  bool is_new() const override { return is_new_; }

  absl::StatusOr<std::vector<Added>> Add(const WriteBatch& batch) override {
    return committer_.Add(batch, /*is_import=*/false);
  }

  absl::StatusOr<std::vector<std::string>> MissingSources(
      std::string_view project, const std::vector<std::string>& hashes) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Recent());
    return db_.blobs.MissingSources(Project(*catalog, project), hashes);
  }

  absl::StatusOr<std::vector<v1::Source>> GetSources(
      std::string_view project, const std::vector<std::string>& hashes) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Recent());
    return db_.blobs.GetSources(Project(*catalog, project), hashes);
  }

  absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
      std::string_view project, const std::vector<ContentId>& ids) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Recent());
    return db_.blobs.GetCodes(Project(*catalog, project), ids);
  }

  absl::Status AddUploads(std::string_view project, const v1::UploadRequest& request) override {
    return db_.facts.Change(
        [&](Draft& draft) { clickhouse::AddUploads(draft, MakeProject(draft, project), request); });
  }

  absl::StatusOr<int64_t> UploadsVersion(std::string_view project,
                                         std::string_view release) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Recent());
    return std::ssize(RevisionsOf(Project(*catalog, project), release));
  }

  absl::StatusOr<ReleaseUploads> GetUploads(std::string_view project,
                                            std::string_view release) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Fresh());
    return clickhouse::GetUploads(Project(*catalog, project), release);
  }

  absl::StatusOr<std::vector<std::string>> AddDebugFiles(
      std::string_view project, const std::vector<DebugFile>& files) override {
    std::vector<std::string> releases;
    TREEFALL_TRY(db_.facts.Change([&](Draft& draft) {
      releases = clickhouse::AddDebugFiles(draft, MakeProject(draft, project), files);
    }));
    return releases;
  }

  absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(std::string_view project,
                                                               std::string_view build_id) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Recent());
    const auto* fact = Project(*catalog, project).Find<DebugFact>(IdOfContent(build_id));
    return fact != nullptr ? std::optional(fact->file()) : std::nullopt;
  }

  absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(std::string_view project,
                                                              std::string_view release,
                                                              int64_t version) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::OutdatedPatterns(view, Project(view.catalog(), project), release, version);
  }

  absl::StatusOr<uint64_t> ReplacePatterns(std::string_view project,
                                           const std::vector<PatternRecord>& patterns, int64_t now,
                                           ReprocessCause cause) override {
    const std::lock_guard lock(reprocess_mutex_);
    return clickhouse::ReplacePatterns(db_, project, patterns, cause, now);
  }

  absl::StatusOr<std::vector<std::string>> ProjectsWithPostponedPatterns() override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Recent());
    return clickhouse::ProjectsWithPostponedPatterns(*catalog);
  }

  absl::StatusOr<std::vector<StoredPattern>> PostponedPatterns(std::string_view project,
                                                               ContentId after) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::PostponedPatterns(view, Project(view.catalog(), project), after);
  }

  absl::StatusOr<std::vector<StoredPattern>> ListPatterns(std::string_view project,
                                                          std::optional<uint64_t> issue,
                                                          ContentId after) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::ListPatterns(view, Project(view.catalog(), project), issue, after);
  }

  absl::StatusOr<StoredReportPage> ListPatternReports(std::string_view project, ContentId pattern,
                                                      const std::string& page) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::ListPatternReports(view, Project(view.catalog(), project), pattern, page);
  }

  absl::StatusOr<uint64_t> MoveReports(std::string_view project, ContentId from,
                                       const std::vector<ReportMove>& moves,
                                       ReportDescriber describe, int64_t now) override {
    const std::lock_guard lock(reprocess_mutex_);
    return sweeper_.MoveReports(project, from, moves, describe, now);
  }

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const Selection& selection,
                                                    v1::ListIssuesRequest::Order order,
                                                    const Paging& paging, int64_t now) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::ListIssues(view, selection, order, paging, now);
  }

  absl::StatusOr<v1::GetIssueResponse> GetIssue(const IdMatch& match, int64_t now) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::GetIssue(view, match, now);
  }

  absl::StatusOr<v1::ListReportsResponse> ListReports(const Selection& selection,
                                                      const Paging& paging) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::ListReports(view, selection, paging);
  }

  absl::StatusOr<v1::TailResponse> ReportsAfter(const Selection& selection,
                                                const std::string& cursor, size_t recent) override {
    return clickhouse::ReportsAfter(db_, selection, cursor, recent);
  }

  // Nothing signals the commits of other daemons, so the caller has to poll.
  uint64_t AwaitChange(uint64_t seen, std::chrono::milliseconds timeout) override {
    std::this_thread::sleep_for(timeout);
    return seen + 1;
  }

  absl::StatusOr<FacetCounts> Count(const Selection& selection, const Facet& facet) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return CountReports(view, selection, facet);
  }

  absl::Status VisitCells(const Selection& selection, const Granularity& granularity,
                          CellVisitor visit) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::VisitCells(view, selection, granularity, visit);
  }

  absl::StatusOr<std::vector<HostSummary>> HostsOf(const std::vector<IdMatch>& issues) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::HostsOf(view, issues);
  }

  absl::Status AddProject(const std::string& name) override { return Add({name}).status(); }

  absl::StatusOr<std::vector<ProjectSummary>> ListProjects() override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::ListProjects(view);
  }

  absl::StatusOr<std::string> ProjectName(int64_t number) override {
    for (const auto read : {&FactTable::Recent, &FactTable::Fresh}) {
      TREEFALL_ASSIGN(const Snapshot catalog, (db_.facts.*read)());
      for (const Project& project : Project::AllIn(*catalog)) {
        if (project.number() == number) return project.name();
      }
    }
    return "";
  }

  StoreLoad Load() override {
    StoreLoad load = committer_.Load();
    if (const absl::StatusOr<View> view = db_.FreshView(); view.ok())
      load.bytes = UsedBytes(*view).value_or(0);
    return load;
  }

  absl::StatusOr<IssueEventPage> IssueEventsAfter(const std::string& cursor) override {
    return clickhouse::IssueEventsAfter(db_, cursor);
  }

  absl::StatusOr<std::optional<std::string>> GetRecord(const RecordId& id) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Fresh());
    return clickhouse::GetRecord(*catalog, id);
  }

  absl::Status PutRecord(const Record& record) override {
    return db_.facts.Change([&](Draft& draft) { clickhouse::PutRecord(draft, record); });
  }

  absl::Status DeleteRecord(const RecordId& id) override {
    return db_.facts.Change([&](Draft& draft) { clickhouse::DeleteRecord(draft, id); });
  }

  absl::StatusOr<std::vector<Record>> ListRecords(const std::string& kind,
                                                  const std::string& project) override {
    TREEFALL_ASSIGN(const Snapshot catalog, db_.facts.Fresh());
    return clickhouse::ListRecords(*catalog, kind, project);
  }

  bool IsShared() const override { return true; }
  bool IsLeader(const std::string& job) override { return leadership_.IsLeader(job); }
  void Resign(const std::string& job) override { leadership_.Resign(job); }

  absl::StatusOr<std::vector<IdMatch>> FindIds(std::string_view project, std::string_view prefix,
                                               size_t limit) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::FindIds(view, project, prefix, limit);
  }

  absl::StatusOr<v1::Report> GetReport(const IdMatch& match) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::GetReport(view, match);
  }

  absl::Status VisitReports(const std::vector<IdMatch>& matches, WeightedVisitor visit) override {
    TREEFALL_ASSIGN(const View view, db_.FreshView());
    return clickhouse::VisitReports(view, matches, visit);
  }

  absl::StatusOr<std::vector<v1::Issue>> UpdateIssues(const std::vector<IdMatch>& matches,
                                                      const TriageRule& rule,
                                                      int64_t now) override {
    std::vector<IssueRef> roots;
    TREEFALL_ASSIGN(Snapshot after, db_.facts.TryChange([&](Draft& draft) -> absl::Status {
      const View before(db_, draft.base());
      TREEFALL_ASSIGN(roots, clickhouse::UpdateIssues(draft, before, matches, rule, now));
      return absl::OkStatus();
    }));
    const View view(db_, std::move(after));
    std::vector<IssueTarget> targets;
    targets.reserve(roots.size());
    for (const auto& [project, root] : roots)
      targets.push_back({Project(view.catalog(), project), root});
    return ReadIssues(view, targets, EmptyActivity({}, now), kMaxShapesInList);
  }

  absl::Status Sweep(const Retention& retention, int64_t now, SweepResult& swept) override {
    return sweeper_.Sweep(retention, now, swept);
  }

  absl::Status DeleteProject(const std::string& name) override {
    return sweeper_.DeleteProject(name);
  }

  absl::Status Backup(ChunkVisitor /*write*/) override {
    return absl::FailedPreconditionError(
        absl::StrCat("the reports are in ClickHouse; back up its database ",
                     db_.cluster.options().database, " with ClickHouse's own tools"));
  }

 private:
  Database db_;
  Committer committer_{db_};
  ClusterImporter importer_{db_, committer_};
  Sweeper sweeper_{db_};
  std::mutex reprocess_mutex_;
  Leadership leadership_{db_};
  bool is_new_ = true;
};

}  // namespace
}  // namespace clickhouse

absl::StatusOr<std::unique_ptr<ClickHouseStore>> ClickHouseStore::Open(ClickHouseOptions options) {
  auto store = std::make_unique<clickhouse::ClusterStore>(std::move(options));
  TREEFALL_TRY(store->Start());
  return store;
}

}  // namespace treefall
