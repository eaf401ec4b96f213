#include "storage/sqlite/sqlite_store.h"

#include <mutex>
#include <type_traits>

#include "storage/activity.h"
#include "storage/sqlite/batch_writer.h"
#include "storage/sqlite/group_commit.h"
#include "storage/sqlite/ids.h"
#include "storage/sqlite/issue_list.h"
#include "storage/sqlite/issue_reader.h"
#include "storage/sqlite/overviews.h"
#include "storage/sqlite/rekey.h"
#include "storage/sqlite/report_list.h"
#include "storage/sqlite/report_reader.h"
#include "storage/sqlite/schema.h"
#include "storage/sqlite/stats.h"
#include "storage/sqlite/triage.h"
#include "storage/sqlite/uploads.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

using sqlite::Connection;

constexpr size_t kIdleReaders = 8;

class SqliteStore final : public Store {
 public:
  SqliteStore(std::filesystem::path file, std::unique_ptr<Connection> writer,
              const SqliteOptions& options)
      : file_(std::move(file)), writer_(std::move(writer), options) {}

  absl::StatusOr<std::vector<Added>> Add(const WriteBatch& batch) override {
    sqlite::BatchWriter rows(batch);
    TREEFALL_TRY(writer_.Write(rows.bytes(), [&](Connection& to) { return rows.Write(to); }));
    return rows.added();
  }

  absl::StatusOr<std::vector<std::string>> MissingSources(
      std::string_view project, const std::vector<std::string>& hashes) override {
    return Read(sqlite::MissingSources, project, hashes);
  }

  absl::StatusOr<std::vector<v1::Source>> GetSources(
      std::string_view project, const std::vector<std::string>& hashes) override {
    return Read(sqlite::GetSources, project, hashes);
  }

  absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
      std::string_view project, const std::vector<ContentId>& ids) override {
    return Read(sqlite::GetCodes, project, ids);
  }

  absl::Status AddUploads(std::string_view project, const v1::UploadRequest& request) override {
    return writer_.Write(0,
                         [&](Connection& to) { return sqlite::AddUploads(to, project, request); });
  }

  absl::StatusOr<std::vector<std::string>> AddDebugFiles(
      std::string_view project, const std::vector<DebugFile>& files) override {
    std::vector<std::string> releases;
    TREEFALL_TRY(writer_.Write(0, [&](Connection& to) -> absl::Status {
      TREEFALL_ASSIGN(releases, sqlite::AddDebugFiles(to, project, files));
      return absl::OkStatus();
    }));
    return releases;
  }

  absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(std::string_view project,
                                                               std::string_view build_id) override {
    return Read(sqlite::GetDebugFile, project, build_id);
  }

  absl::StatusOr<int64_t> UploadsVersion(std::string_view project,
                                         std::string_view release) override {
    return Read(sqlite::UploadsVersion, project, release);
  }

  absl::StatusOr<ReleaseUploads> GetUploads(std::string_view project,
                                            std::string_view release) override {
    return Read(sqlite::GetUploads, project, release);
  }

  absl::StatusOr<std::vector<StoredPattern>> PatternsBefore(std::string_view project,
                                                            std::string_view release,
                                                            int64_t version) override {
    return Read(sqlite::PatternsBefore, project, release, version);
  }

  absl::StatusOr<uint64_t> ReplacePatterns(std::string_view project,
                                           const std::vector<PatternRecord>& patterns,
                                           int64_t now) override {
    absl::StatusOr<uint64_t> mended;
    TREEFALL_TRY(writer_.Write(0, [&](Connection& in) {
      mended = sqlite::ReplacePatterns(in, project, patterns, now);
      return mended.status();
    }));
    return mended;
  }

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const Selection& selection,
                                                    v1::ListIssuesRequest::Order order,
                                                    const Paging& paging, int64_t now) override {
    return Read(sqlite::ListIssues, selection, order, paging, now);
  }

  absl::StatusOr<v1::GetIssueResponse> GetIssue(const IdMatch& match, int64_t now) override {
    return Read(sqlite::GetIssue, match, now);
  }

  absl::StatusOr<v1::ListReportsResponse> ListReports(const Selection& selection,
                                                      const Paging& paging) override {
    return Read(sqlite::ListReports, selection, paging);
  }

  absl::StatusOr<v1::TailResponse> ReportsAfter(const Selection& selection,
                                                const std::string& cursor, size_t recent) override {
    return Read(sqlite::ReportsAfter, selection, cursor, recent);
  }

  absl::StatusOr<FacetCounts> Count(const Selection& selection, const Facet& facet) override {
    return Read(sqlite::CountReports, selection, facet);
  }

  absl::Status VisitCells(const Selection& selection, const Grain& grain,
                          CellVisitor visit) override {
    return WithReader(
        [&](Connection& from) { return sqlite::VisitCells(from, selection, grain, visit); });
  }

  absl::StatusOr<std::vector<HostSpread>> HostsOf(const std::vector<IdMatch>& issues) override {
    return Read(sqlite::HostsOf, issues);
  }

  absl::StatusOr<std::vector<ProjectFacts>> ListProjects() override {
    return Read(sqlite::ListProjects);
  }

  absl::StatusOr<std::string> ProjectName(int64_t number) override {
    return Read(sqlite::ReadText, sqlite::Sql("SELECT name FROM projects WHERE number = ?"),
                number);
  }

  StoreLoad Load() override {
    StoreLoad load = writer_.Load();
    for (const char* suffix : {"", "-wal"}) {
      std::error_code missing;
      const uint64_t bytes = std::filesystem::file_size(file_.string() + suffix, missing);
      if (!missing) load.bytes += bytes;
    }
    return load;
  }

  absl::StatusOr<NewsPage> NewsAfter(const std::string& cursor) override {
    return Read(sqlite::NewsAfter, cursor);
  }

  absl::StatusOr<std::string> GetState(const std::string& name) override {
    return Read(sqlite::ReadText, sqlite::Sql("SELECT value FROM state WHERE name = ?"), name);
  }

  absl::Status PutState(const std::string& name, const std::string& value) override {
    return writer_.Write(value.size(), [&](Connection& to) {
      return to.Run("INSERT OR REPLACE INTO state (name, value) VALUES (?, ?)", {name, value});
    });
  }

  absl::StatusOr<std::vector<IdMatch>> FindIds(std::string_view project, std::string_view prefix,
                                               size_t limit) override {
    return Read(sqlite::FindIds, project, prefix, limit);
  }

  absl::StatusOr<v1::Report> GetReport(const IdMatch& match) override {
    return Read(sqlite::GetReport, match);
  }

  absl::Status VisitReports(const std::vector<IdMatch>& matches, WeightedVisitor visit) override {
    return WithReader([&](Connection& from) { return sqlite::VisitReports(from, matches, visit); });
  }

  absl::StatusOr<std::vector<v1::Issue>> SetStatus(const std::vector<IdMatch>& matches,
                                                   v1::Issue::Status status,
                                                   const std::string& in_release,
                                                   int64_t now) override {
    return Triage(now, [&](Connection& in) {
      return sqlite::SetStatus(in, matches, status, in_release, now);
    });
  }

  absl::StatusOr<std::vector<v1::Issue>> Merge(const std::vector<IdMatch>& matches,
                                               int64_t now) override {
    return Triage(now, [&](Connection& in) { return sqlite::Merge(in, matches, now); });
  }

  absl::StatusOr<std::vector<v1::Issue>> Unmerge(const std::vector<IdMatch>& matches,
                                                 int64_t now) override {
    return Triage(now, [&](Connection& in) { return sqlite::Unmerge(in, matches, now); });
  }

 private:
  // Calls `read` with a connection of its own, which sees one snapshot throughout.
  absl::Status WithReader(absl::FunctionRef<absl::Status(Connection&)> read) {
    TREEFALL_ASSIGN(std::unique_ptr<Connection> reader, TakeReader());
    TREEFALL_TRY(reader->Transact("BEGIN", [&] { return read(*reader); }));
    const std::lock_guard lock(readers_mutex_);
    if (idle_readers_.size() < kIdleReaders) idle_readers_.push_back(std::move(reader));
    return absl::OkStatus();
  }

  template <typename Function, typename... Arguments>
  std::invoke_result_t<Function, Connection&, Arguments...> Read(Function read,
                                                                 const Arguments&... arguments) {
    std::invoke_result_t<Function, Connection&, Arguments...> result;
    TREEFALL_TRY(WithReader([&](Connection& reader) {
      result = read(reader, arguments...);
      return result.status();
    }));
    return result;
  }

  // Makes a change, and reads the issues whose numbers it returns.
  absl::StatusOr<std::vector<v1::Issue>> Triage(
      int64_t now, absl::FunctionRef<absl::StatusOr<std::vector<int64_t>>(Connection&)> change) {
    absl::StatusOr<std::vector<int64_t>> numbers;
    TREEFALL_TRY(writer_.Write(0, [&](Connection& writer) {
      numbers = change(writer);
      // A wrong call has changed nothing, and must not fail the reports that share its commit.
      const absl::Status& status = numbers.status();
      return absl::IsInvalidArgument(status) || absl::IsNotFound(status) ? absl::OkStatus()
                                                                         : status;
    }));
    TREEFALL_TRY(numbers.status());
    std::vector<v1::Issue> issues;
    TREEFALL_TRY(WithReader([&](Connection& reader) -> absl::Status {
      for (const int64_t number : *numbers) {
        TREEFALL_ASSIGN(issues.emplace_back(),
                        sqlite::ReadIssue(reader, number, EmptyActivity({}, now)));
      }
      return absl::OkStatus();
    }));
    return issues;
  }

  absl::StatusOr<std::unique_ptr<Connection>> TakeReader() {
    if (const std::lock_guard lock(readers_mutex_); !idle_readers_.empty()) {
      std::unique_ptr<Connection> reader = std::move(idle_readers_.back());
      idle_readers_.pop_back();
      return reader;
    }
    return Connection::Open(file_, Connection::Mode::kRead);
  }

  const std::filesystem::path file_;
  // It closes after the readers, as only it can move the log into the file.
  sqlite::GroupCommit writer_;
  std::mutex readers_mutex_;
  std::vector<std::unique_ptr<Connection>> idle_readers_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<Store>> OpenSqliteStore(const std::filesystem::path& file,
                                                       const SqliteOptions& options) {
  TREEFALL_ASSIGN(auto writer, sqlite::OpenMigrated(file, sqlite::Migrations()));
  return std::make_unique<SqliteStore>(file, std::move(writer), options);
}

}  // namespace treefall
