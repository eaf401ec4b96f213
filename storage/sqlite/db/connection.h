#pragma once

#include <google/protobuf/message_lite.h>

#include <cstdint>
#include <filesystem>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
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

// A parameter that is TEXT. Any other string is a BLOB, which keeps NUL and invalid UTF-8.
struct Text {
  std::string_view value;
};

using Value = std::variant<std::monostate, int64_t, std::string_view, Text>;
using Values = std::initializer_list<Value>;

// SQLite's integers are signed: a hash keeps its bits.
inline int64_t Signed(uint64_t bits) { return static_cast<int64_t>(bits); }

// A row of a result. Its bytes last as long as the callback that was given it.
class Row {
 public:
  explicit Row(sqlite3_stmt* statement) : statement_(statement) {}

  int64_t Integer(int column) const;
  std::string_view Bytes(int column) const;
  std::string String(int column) const { return std::string(Bytes(column)); }
  bool IsNull(int column) const;
  // An issue's id, from the eight bytes that `issues.id` has.
  uint64_t IssueId(int column) const;
  // DataLoss if the column is not such a message. `what` names it in the error.
  absl::Status Parse(int column, const char* what, google::protobuf::MessageLite& message) const;

 private:
  sqlite3_stmt* statement_;
};

// One connection, which prepares each statement once. For one thread at a time. Errors name the
// file, and are DataLoss where it is damaged or no database. One that reads heeds AbandonmentScope.
class Connection {
 public:
  enum class Mode { kRead, kWrite };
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

  // Runs statements that are the program's own, without keeping them prepared.
  absl::Status RunScript(const std::string& script);

  absl::Status Run(Sql sql, Values values = {});
  // Calls `visit` for each row until it fails. It may run other statements, but not this one.
  absl::Status ForEach(Sql sql, Values values, Visitor visit);
  // The same, until `visit` returns false.
  absl::Status While(Sql sql, Values values,
                     absl::FunctionRef<absl::StatusOr<bool>(const Row&)> visit);
  // The first column of each row.
  absl::StatusOr<std::vector<int64_t>> Integers(Sql sql, Values values);
  // The first column of the last row, if there is a row and that is not NULL.
  absl::StatusOr<std::optional<int64_t>> Integer(Sql sql, Values values = {});

  // The same for a string, which is empty if there is no row.
  absl::StatusOr<std::string> String(Sql sql, Values values = {});

  // Runs `work` between `begin` and COMMIT, and rolls back if any of them fails.
  absl::Status Transact(Sql begin, absl::FunctionRef<absl::Status()> work);

  // Whether the last INSERT or UPDATE changed a row, and the last row inserted.
  bool Changed() const;
  int64_t LastRow() const;
  // How many rows it has ever changed.
  int64_t AllChanges() const;

  // Whether closing moves the write-ahead log into the file, as it does unless told otherwise.
  void SetCheckpointOnClose(bool checkpoint);

 private:
  Connection(sqlite3* handle, std::string file, Mode mode)
      : handle_(handle), file_(std::move(file)), mode_(mode) {}

  absl::StatusOr<sqlite3_stmt*> Prepare(Sql sql, Values values);
  absl::Status LastError() const;

  sqlite3* const handle_;
  const std::string file_;
  const Mode mode_;
  uint64_t rows_read_ = 0;
  absl::flat_hash_map<const void*, sqlite3_stmt*> prepared_;
};

}  // namespace treefall::sqlite
