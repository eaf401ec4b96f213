// A thin wrapper of SQLite's C API, with cached statements and absl::Status errors.
#pragma once

#include <google/protobuf/message_lite.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <set>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <variant>
#include <vector>

#include "absl/container/flat_hash_map.h"
#include "absl/functional/function_ref.h"
#include "absl/status/statusor.h"

struct sqlite3;
struct sqlite3_stmt;

namespace treefall::sqlite {

// The text of one statement. Only a constant converts to it, so users' text can never become SQL.
class Sql {
 public:
  consteval Sql(const char* text) : text_(text) {}  // NOLINT(google-explicit-constructor)
  const char* text() const { return text_; }

 private:
  const char* text_;
};

// Binds a parameter as TEXT. A plain string binds as a BLOB, which preserves NUL and invalid UTF-8.
struct Text {
  std::string_view value;
};

using Value = std::variant<std::monostate, int64_t, std::string_view, Text>;
using Values = std::initializer_list<Value>;

// Converts a hash to one of SQLite's signed integers, preserving its bits.
inline int64_t Signed(uint64_t bits) { return static_cast<int64_t>(bits); }

// A row of a result. It is valid, as are views of its bytes, only during the callback.
class Row {
 public:
  explicit Row(sqlite3_stmt* statement) : statement_(statement) {}

  int64_t Integer(int column) const;
  std::string_view Bytes(int column) const;
  std::string String(int column) const { return std::string(Bytes(column)); }
  bool IsNull(int column) const;
  // Decodes an issue's id from the eight bytes of `issues.id`.
  uint64_t IssueId(int column) const;
  // Returns DataLoss if the column does not parse. `what` names the data in that error.
  absl::Status Parse(int column, const char* what, google::protobuf::MessageLite& message) const;

 private:
  sqlite3_stmt* statement_;
};

// Whether a write failed in a way that more space on the volume might cure.
bool IsOutOfSpace(const absl::Status& status);
absl::Status OutOfSpaceError(const std::string& message);

// A connection that prepares each statement once. Use it from one thread at a time. Errors name the
// file, and are DataLoss if the file is corrupt or is not a database. A read-only connection stops
// when the thread's CancellationScope is cancelled.
class Connection {
 public:
  // kImmutable reads without a lock or a log, so it creates no file. Nothing may write meanwhile.
  enum class Mode { kRead, kImmutable, kWrite };
  using Visitor = absl::FunctionRef<absl::Status(const Row&)>;

  // kWrite creates the file if it is absent.
  static absl::StatusOr<std::unique_ptr<Connection>> Open(const std::filesystem::path& file,
                                                          Mode mode);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection();

  // Defines the SQL function protobuf(TYPES, VALUE...), with which a migration can turn columns
  // into a message. The Nth value becomes field N unless it is NULL. The Nth letter of TYPES says
  // how: `v` as a varint, `f` as a fixed64, `b` as bytes, and `i` as the fixed64 that an id's bytes
  // spell.
  absl::Status DefineProtobufFunction();

  // Runs statements without caching them. `script` must not contain user input.
  absl::Status RunScript(const std::string& script);

  absl::Status Run(Sql sql, Values values = {});
  // Runs a statement whose text was built from the schema's names, and never from user input.
  absl::Status RunGenerated(const std::string& sql, std::span<const Value> values);
  // Calls `visit` for each row, and stops at its first error. `visit` may run other statements, but
  // not `sql` itself.
  absl::Status ForEach(Sql sql, Values values, Visitor visit);
  // The same, for a visitor that returns nothing because it cannot fail.
  template <typename Function>
    requires std::is_void_v<std::invoke_result_t<Function&, const Row&>>
  absl::Status ForEach(Sql sql, Values values, Function visit) {
    return ForEach(sql, values, [&](const Row& row) {
      visit(row);
      return absl::OkStatus();
    });
  }
  // Like ForEach, but also stops when `visit` returns false.
  absl::Status While(Sql sql, Values values,
                     absl::FunctionRef<absl::StatusOr<bool>(const Row&)> visit);
  // Returns the first column of each row.
  absl::StatusOr<std::vector<int64_t>> Integers(Sql sql, Values values);
  // Returns the first column of the last row, or nullopt if there is no row or the value is NULL.
  absl::StatusOr<std::optional<int64_t>> Integer(Sql sql, Values values = {});
  absl::StatusOr<int64_t> IntegerOrZero(Sql sql, Values values = {});
  // Returns whether a "SELECT 1 ..." statement yields a row.
  absl::StatusOr<bool> Exists(Sql sql, Values values);
  // Returns the first column of the last row, or "" if there is no row.
  absl::StatusOr<std::string> String(Sql sql, Values values = {});

  // Runs `work` between `begin` and COMMIT, and rolls back if any of them fails.
  absl::Status Transact(Sql begin, absl::FunctionRef<absl::Status()> work);

  // Whether the last INSERT, UPDATE or DELETE changed a row.
  bool Changed() const;
  int64_t LastInsertedRow() const;
  // The number of rows changed since the connection was opened.
  int64_t TotalChanges() const;

  // Sets whether closing checkpoints the write-ahead log into the file. By default it does.
  void SetCheckpointOnClose(bool checkpoint);
  // Turns automatic checkpoints off. Each commit then sets `pages` to the length of the log.
  void TrackLog(int64_t& pages);
  // Copies the log into the file, so that the next commit can start the log again. Fails if readers
  // still need the log after `timeout_millis`.
  absl::Status Checkpoint(bool truncates_log, int timeout_millis);
  // Extends the file to `bytes`, and allocates their space. A checkpoint cuts off any excess.
  absl::Status AllocateFile(int64_t bytes);

  const std::string& file() const { return file_; }

 private:
  Connection(sqlite3* handle, std::string file, Mode mode)
      : handle_(handle), file_(std::move(file)), mode_(mode) {}

  absl::StatusOr<sqlite3_stmt*> Prepare(const char* sql, std::span<const Value> values);
  absl::Status ReadRows(const char* sql, std::span<const Value> values,
                        absl::FunctionRef<absl::StatusOr<bool>(const Row&)> visit);
  absl::Status LastError() const;

  sqlite3* const handle_;
  const std::string file_;
  const Mode mode_;
  uint64_t rows_read_ = 0;
  absl::flat_hash_map<const void*, sqlite3_stmt*> prepared_;
  std::set<std::string> generated_;
};

}  // namespace treefall::sqlite
