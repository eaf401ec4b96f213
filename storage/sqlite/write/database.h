#pragma once

#include <filesystem>
#include <memory>
#include <mutex>
#include <type_traits>
#include <vector>

#include "common/status_macros.h"
#include "storage/sqlite/write/group_commit.h"

namespace treefall::sqlite {

// The connections to one file: the writer, and as many readers as are needed. Any thread may call
// any method.
class Database {
 public:
  using Work = absl::FunctionRef<absl::Status(Connection&)>;

  Database(std::filesystem::path file, std::unique_ptr<Connection> writer,
           const SqliteOptions& options)
      : file_(std::move(file)), writer_(std::move(writer), options) {}

  const std::filesystem::path& file() const { return file_; }

  GroupCommit& writer() { return writer_; }
  // As GroupCommit::Write.
  absl::Status Write(size_t bytes, Work change) { return writer_.Write(bytes, change); }

  // Calls `read` with a connection of its own, which sees one snapshot throughout.
  absl::Status WithReader(Work read);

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

  // Write, for a change that returns a value.
  template <typename Function>
  std::invoke_result_t<Function, Connection&> WriteAndReturn(Function change) {
    std::invoke_result_t<Function, Connection&> result;
    TREEFALL_TRY(Write(0, [&](Connection& writer) {
      result = change(writer);
      return result.status();
    }));
    return result;
  }

  // One short change of a long job of removing, which an AbandonmentScope can end. It gives some
  // free pages back.
  absl::Status Step(Work change);
  // Repeats `change` as a Step until it returns false, which means that nothing is left to do.
  absl::Status StepWhile(absl::FunctionRef<absl::StatusOr<bool>(Connection&)> change);
  // Steps until `sql` changes no row.
  absl::Status Repeat(Sql sql, Values values);

  // Gives free pages back, and empties the log unless a reader needs it.
  absl::Status Shrink();

  // Of the pages that are not free.
  absl::StatusOr<uint64_t> UsedBytes();
  // With the size of the file and its log.
  StoreLoad Load();

 private:
  absl::StatusOr<std::unique_ptr<Connection>> TakeReader();

  const std::filesystem::path file_;
  // It closes after the readers, as only it can move the log into the file.
  GroupCommit writer_;
  std::mutex readers_mutex_;
  std::vector<std::unique_ptr<Connection>> idle_readers_;
};

}  // namespace treefall::sqlite
