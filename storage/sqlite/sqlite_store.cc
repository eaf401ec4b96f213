#include "storage/sqlite/sqlite_store.h"

#include <cstdint>
#include <fstream>
#include <map>
#include <mutex>
#include <string>
#include <utility>

#include "absl/cleanup/cleanup.h"
#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"
#include "absl/strings/str_cat.h"
#include "common/status_macros.h"
#include "storage/model/time_ranges.h"
#include "storage/sqlite/db/ids.h"
#include "storage/sqlite/db/schema.h"
#include "storage/sqlite/read/queries.h"
#include "storage/sqlite/retention/moves.h"
#include "storage/sqlite/retention/sweeper.h"
#include "storage/sqlite/write/batch_writer.h"
#include "storage/sqlite/write/database.h"
#include "storage/sqlite/write/triage.h"
#include "storage/sqlite/write/updates.h"

namespace treefall {
namespace {

namespace fs = std::filesystem;
using sqlite::Connection;

constexpr size_t kBackupChunkBytes = size_t{1} << 20;

fs::path BackupPath(const fs::path& database) { return fs::absolute(database).concat("-copy"); }

// Also called at start, because a daemon that was killed may have left a copy.
void RemoveBackupCopy(const fs::path& database) {
  std::error_code absent;
  fs::remove(BackupPath(database), absent);
  fs::remove(BackupPath(database).concat("-journal"), absent);
}

// Implements AdminStore::Backup, for one caller at a time. It writes the whole copy beside the
// database before it sends any, so that a slow receiver cannot block checkpoints of the log.
absl::Status StreamBackup(sqlite::Database& database, ChunkVisitor write) {
  const fs::path copy = BackupPath(database.file());
  TREEFALL_ASSIGN(const uint64_t used, database.UsedBytes());
  const uint64_t needed = DiskSpace::BackupBytes(used);
  // A full disk would stop ingest.
  if (const uint64_t available = sqlite::MeasureDisk(database.file()).RoomForBackup();
      available < needed) {
    return absl::FailedPreconditionError(absl::StrCat(
        "a backup needs ", (needed + kBackupChunkBytes) >> 20, " MiB in ",
        copy.parent_path().string(), " while it runs, and ", available >> 20, " are free"));
  }
  const absl::Cleanup remove = [&] { RemoveBackupCopy(database.file()); };
  TREEFALL_ASSIGN(const auto reader, Connection::Open(database.file(), Connection::Mode::kRead));
  TREEFALL_TRY(reader->Run("VACUUM INTO ?", {sqlite::Text{copy.native()}}));

  std::error_code error;
  const uint64_t total = fs::file_size(copy, error);
  std::ifstream stream(copy, std::ios::binary);
  std::string chunk;
  for (uint64_t sent = 0; sent < total; sent += chunk.size()) {
    chunk.resize(std::min<uint64_t>(kBackupChunkBytes, total - sent));
    if (!stream.read(chunk.data(), std::ssize(chunk))) {
      return absl::InternalError("cannot read " + copy.string());
    }
    TREEFALL_TRY(write(chunk, total));
  }
  return absl::OkStatus();
}

// Caches each release's upload version. Every request asks for it twice, and a read that follows a
// commit starts with an empty page cache. Thread-safe.
class UploadVersionCache {
 public:
  // `changes` is the value of GroupCommit::changes() before the call.
  absl::StatusOr<int64_t> Get(std::string_view project, std::string_view release, uint64_t changes,
                              absl::FunctionRef<absl::StatusOr<int64_t>()> read) {
    constexpr size_t kMaxEntries = 1000, kMaxReleaseBytes = 256;
    if (release.size() > kMaxReleaseBytes) return read();
    std::pair<std::string, std::string> name(project, release);
    std::unique_lock lock(mutex_);
    if (const auto known = entries_.find(name);
        known != entries_.end() && known->second.changes == changes) {
      return known->second.version;
    }
    lock.unlock();
    TREEFALL_ASSIGN(const int64_t version, read());
    lock.lock();
    if (entries_.size() == kMaxEntries) entries_.clear();
    entries_[std::move(name)] = {changes, version};
    return version;
  }

 private:
  struct Entry {
    uint64_t changes;
    int64_t version;
  };

  std::mutex mutex_;
  std::map<std::pair<std::string, std::string>, Entry> entries_;
};

class SqliteStore final : public Store {
 public:
  SqliteStore(std::unique_ptr<Connection> writer, std::unique_ptr<sqlite::Reserve> reserve,
              const SqliteOptions& options)
      : database_(std::move(writer), std::move(reserve), options) {}

  absl::StatusOr<std::vector<Added>> Add(const WriteBatch& batch) override {
    for (const v1::Source* source : batch.sources) leases_.Add(source->hash());
    sqlite::BatchWriter rows(batch, document_builder_);
    TREEFALL_TRY(database_.writer().Add(rows.bytes(),
                                        [&](Connection& to, sqlite::CommitAggregator& aggregator) {
                                          return rows.Write(to, pins_, aggregator);
                                        }));
    return rows.added();
  }

  absl::StatusOr<std::vector<std::string>> MissingSources(
      std::string_view project, const std::vector<std::string>& hashes) override {
    return leases_.AddAndCheck(project, hashes, [&](const std::vector<std::string>& unknown) {
      return database_.Read(sqlite::MissingSources, project, unknown);
    });
  }

  absl::StatusOr<std::vector<v1::Source>> GetSources(
      std::string_view project, const std::vector<std::string>& hashes) override {
    return database_.Read(sqlite::GetSources, project, hashes);
  }

  absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
      std::string_view project, const std::vector<ContentId>& ids) override {
    return database_.Read(sqlite::GetCodes, project, ids);
  }

  absl::Status AddUploads(std::string_view project, const v1::UploadRequest& request) override {
    return database_.Write(
        0, [&](Connection& to) { return sqlite::AddUploads(to, project, request); });
  }

  absl::StatusOr<std::vector<std::string>> AddDebugFiles(
      std::string_view project, const std::vector<DebugFile>& files) override {
    return database_.WriteAndReturn(
        [&](Connection& to) { return sqlite::AddDebugFiles(to, project, files); });
  }

  absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(std::string_view project,
                                                               std::string_view build_id) override {
    return database_.Read(sqlite::GetDebugFile, project, build_id);
  }

  absl::StatusOr<int64_t> UploadsVersion(std::string_view project,
                                         std::string_view release) override {
    return versions_.Get(project, release, database_.writer().changes(),
                         [&] { return database_.Read(sqlite::UploadsVersion, project, release); });
  }

  absl::StatusOr<ReleaseUploads> GetUploads(std::string_view project,
                                            std::string_view release) override {
    return database_.Read(sqlite::GetUploads, project, release);
  }

  absl::StatusOr<std::vector<StoredPattern>> OutdatedPatterns(std::string_view project,
                                                              std::string_view release,
                                                              int64_t version) override {
    return database_.Read(sqlite::OutdatedPatterns, project, release, version);
  }

  absl::StatusOr<uint64_t> ReplacePatterns(std::string_view project,
                                           const std::vector<PatternRecord>& patterns, int64_t now,
                                           ReprocessCause cause) override {
    return database_.WriteAndReturn([&](Connection& in) {
      return sqlite::ReplacePatterns(in, project, patterns, cause, pins_, now);
    });
  }

  absl::StatusOr<std::vector<std::string>> ProjectsWithPostponedPatterns() override {
    return database_.Read(sqlite::ProjectsWithPostponedPatterns);
  }

  absl::StatusOr<std::vector<StoredPattern>> PostponedPatterns(std::string_view project,
                                                               ContentId after) override {
    return database_.Read(sqlite::PostponedPatterns, project, after);
  }

  absl::StatusOr<std::vector<StoredPattern>> ListPatterns(std::string_view project,
                                                          std::optional<uint64_t> issue,
                                                          ContentId after) override {
    return database_.Read(sqlite::ListPatterns, project, issue, after);
  }

  absl::StatusOr<StoredReportPage> ListPatternReports(std::string_view project, ContentId pattern,
                                                      const std::string& page) override {
    return database_.Read(sqlite::ListPatternReports, project, pattern, page);
  }

  absl::StatusOr<uint64_t> MoveReports(std::string_view project, ContentId from,
                                       const std::vector<ReportMove>& moves,
                                       ReportDescriber describe, int64_t now) override {
    return database_.WriteAndReturn([&](Connection& in) {
      return sqlite::MoveReports(in, project, from, moves, describe, pins_, now);
    });
  }

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const Selection& selection,
                                                    v1::ListIssuesRequest::Order order,
                                                    const Paging& paging, int64_t now) override {
    return database_.Read(sqlite::ListIssues, selection, order, paging, now);
  }

  absl::StatusOr<v1::GetIssueResponse> GetIssue(const IdMatch& match, int64_t now) override {
    return database_.Read(sqlite::GetIssue, match, now);
  }

  absl::StatusOr<v1::ListReportsResponse> ListReports(const Selection& selection,
                                                      const Paging& paging) override {
    return database_.Read(sqlite::ListReports, selection, paging);
  }

  absl::StatusOr<v1::TailResponse> ReportsAfter(const Selection& selection,
                                                const std::string& cursor, size_t recent) override {
    return database_.Read(sqlite::ReportsAfter, selection, cursor, recent);
  }

  uint64_t AwaitChange(uint64_t seen, std::chrono::milliseconds timeout) override {
    return database_.writer().AwaitCommit(seen, timeout);
  }

  absl::StatusOr<FacetCounts> Count(const Selection& selection, const Facet& facet) override {
    return database_.Read(sqlite::CountReports, selection, facet);
  }

  absl::Status VisitCells(const Selection& selection, const Granularity& granularity,
                          CellVisitor visit) override {
    return database_.WithReader(
        [&](Connection& from) { return sqlite::VisitCells(from, selection, granularity, visit); });
  }

  absl::StatusOr<std::vector<HostSummary>> HostsOf(const std::vector<IdMatch>& issues) override {
    return database_.Read(sqlite::HostsOf, issues);
  }

  absl::Status AddProject(const std::string& name) override {
    return database_.Write(
        0, [&](Connection& in) { return sqlite::GetOrCreateProject(in, name).status(); });
  }

  absl::StatusOr<std::vector<ProjectSummary>> ListProjects() override {
    return database_.Read(sqlite::ListProjects);
  }

  absl::StatusOr<std::string> ProjectName(int64_t number) override {
    // The default project's public number is always 1, but its row gets a new number after a
    // deletion.
    if (number == 1) return "default";
    return database_.Read([&](Connection& from) {
      return from.String("SELECT name FROM projects WHERE number = ? AND name != 'default'",
                         {number});
    });
  }

  StoreLoad Load() override { return database_.Load(); }
  std::optional<DiskSpace> MeasureDisk() override { return sqlite::MeasureDisk(database_.file()); }
  absl::Status CheckWritable() override { return database_.CheckWritable(); }

  absl::StatusOr<IssueEventPage> IssueEventsAfter(const std::string& cursor) override {
    return database_.Read(sqlite::IssueEventsAfter, cursor);
  }

  absl::StatusOr<std::optional<std::string>> GetRecord(const RecordId& id) override {
    return database_.Read(sqlite::GetRecord, id);
  }

  absl::Status PutRecord(const Record& record) override {
    return database_.Write(record.value.size(),
                           [&](Connection& to) { return sqlite::PutRecord(to, record); });
  }

  absl::Status DeleteRecord(const RecordId& id) override {
    return database_.Write(0, [&](Connection& in) { return sqlite::DeleteRecord(in, id); });
  }

  absl::StatusOr<std::vector<Record>> ListRecords(const std::string& kind,
                                                  const std::string& project) override {
    return database_.Read(sqlite::ListRecords, kind, project);
  }

  bool IsShared() const override { return false; }
  bool IsLeader(const std::string& /*job*/) override { return true; }

  absl::StatusOr<std::vector<IdMatch>> FindIds(std::string_view project, std::string_view prefix,
                                               size_t limit) override {
    return database_.Read(sqlite::FindIds, project, prefix, limit);
  }

  absl::StatusOr<v1::Report> GetReport(const IdMatch& match) override {
    return database_.Read(sqlite::GetReport, match);
  }

  absl::Status VisitReports(const std::vector<IdMatch>& matches, WeightedVisitor visit) override {
    return database_.WithReader(
        [&](Connection& from) { return sqlite::VisitReports(from, matches, visit); });
  }

  absl::StatusOr<std::vector<v1::Issue>> UpdateIssues(const std::vector<IdMatch>& matches,
                                                      const TriageRule& rule,
                                                      int64_t now) override {
    absl::StatusOr<std::vector<int64_t>> numbers;
    TREEFALL_TRY(database_.Write(0, [&](Connection& writer) {
      numbers = sqlite::UpdateIssues(writer, matches, rule, now);
      // A rejected call has changed nothing, and must not fail the reports that share its commit.
      const absl::Status& status = numbers.status();
      return absl::IsInternal(status) || absl::IsDataLoss(status) ? status : absl::OkStatus();
    }));
    TREEFALL_TRY(numbers.status());
    std::vector<v1::Issue> issues;
    TREEFALL_TRY(database_.WithReader([&](Connection& reader) -> absl::Status {
      for (const int64_t number : *numbers) {
        TREEFALL_ASSIGN(issues.emplace_back(),
                        sqlite::ReadIssue(reader, number, EmptyActivity({}, now)));
      }
      return absl::OkStatus();
    }));
    return issues;
  }

  absl::Status Sweep(const Retention& retention, int64_t now, SweepResult& result) override {
    return sweeper_.Sweep(retention, now, result);
  }

  absl::Status DeleteProject(const std::string& name) override {
    return sweeper_.DeleteProject(name);
  }

  absl::Status Backup(ChunkVisitor write) override {
    const std::unique_lock lock(backup_mutex_, std::try_to_lock);
    if (!lock)
      return absl::FailedPreconditionError("another backup is under way; wait for its end");
    return StreamBackup(database_, write);
  }

 private:
  sqlite::Database database_;
  sqlite::DocumentBuilder document_builder_;
  sqlite::PinnedRows pins_;
  sqlite::SourceLeases leases_;
  UploadVersionCache versions_;
  sqlite::Sweeper sweeper_{database_, pins_, leases_};
  std::mutex backup_mutex_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Store>> OpenSqliteStore(const std::filesystem::path& file,
                                                       const SqliteOptions& options) {
  std::unique_ptr<sqlite::Reserve> reserve;
  if (options.keeps_reserve) {
    TREEFALL_ASSIGN(reserve, sqlite::Reserve::Open(file));
    reserve->ReleaseIfNeeded(sqlite::MeasureDisk(file));
  }
  TREEFALL_ASSIGN(auto writer, sqlite::OpenMigrated(file, sqlite::Migrations()));
  RemoveBackupCopy(file);
  return std::make_unique<SqliteStore>(std::move(writer), std::move(reserve), options);
}

}  // namespace treefall
