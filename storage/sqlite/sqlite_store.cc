#include "storage/sqlite/sqlite_store.h"

#include <mutex>
#include <type_traits>

#include "storage/sqlite/batch_writer.h"
#include "storage/sqlite/group_commit.h"
#include "storage/sqlite/lists.h"
#include "storage/sqlite/report_reader.h"
#include "storage/sqlite/schema.h"
#include "storage/status_macros.h"

namespace treefall {
namespace {

using sqlite::Connection;

constexpr size_t kIdleReaders = 8;

class SqliteStore final : public Store {
 public:
  SqliteStore(std::filesystem::path file, std::unique_ptr<Connection> writer,
              const SqliteOptions& options)
      : file_(std::move(file)), writer_(std::move(writer), options.queue_bytes) {}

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

  absl::StatusOr<v1::ListIssuesResponse> ListIssues(const PageQuery& query) override {
    return Read(sqlite::ListIssues, query);
  }

  absl::StatusOr<v1::ListReportsResponse> ListReports(const PageQuery& query) override {
    return Read(sqlite::ListReports, query);
  }

  absl::StatusOr<std::vector<IdMatch>> FindIds(std::string_view project, std::string_view prefix,
                                               size_t limit) override {
    return Read(sqlite::FindIds, project, prefix, limit);
  }

  absl::StatusOr<StoredReport> GetReport(const IdMatch& match) override {
    return Read(sqlite::GetReport, match);
  }

 private:
  // Calls `read` with a connection of its own, which sees one snapshot throughout.
  template <typename Function, typename... Arguments>
  std::invoke_result_t<Function, Connection&, Arguments...> Read(Function read,
                                                                 const Arguments&... arguments) {
    TREEFALL_ASSIGN(std::unique_ptr<Connection> reader, TakeReader());
    std::invoke_result_t<Function, Connection&, Arguments...> result;
    TREEFALL_TRY(reader->Transact("BEGIN", [&] {
      result = read(*reader, arguments...);
      return result.status();
    }));
    const std::lock_guard lock(readers_mutex_);
    if (idle_readers_.size() < kIdleReaders) idle_readers_.push_back(std::move(reader));
    return result;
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
