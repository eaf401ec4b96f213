#include "storage/sqlite/db/connection.h"

#include <sqlite3.h>

#include <protozero/pbf_writer.hpp>
#include <system_error>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/cord.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "common/exceptions.h"
#include "common/status_macros.h"
#include "storage/model/cancellation.h"
#include "storage/model/records.h"
#include "storage/model/responses.h"

namespace treefall::sqlite {
namespace {

constexpr uint64_t kRowsPerCancellationCheck = 256;
constexpr int kStepsPerCancellationCheck = 100'000;
// How long to wait for another process, such as the sqlite3 shell, to release a lock.
constexpr int kBusyTimeoutMillis = 5000;
constexpr char kOutOfSpacePayload[] = "out-of-space";

struct Binder {
  // SQLite binds a null pointer as NULL, so an empty string needs a real pointer.
  static const char* Data(std::string_view bytes) { return bytes.empty() ? "" : bytes.data(); }

  int operator()(std::monostate) const { return sqlite3_bind_null(statement, index); }
  int operator()(int64_t value) const { return sqlite3_bind_int64(statement, index, value); }
  int operator()(std::string_view bytes) const {
    return sqlite3_bind_blob64(statement, index, Data(bytes), bytes.size(), SQLITE_STATIC);
  }
  int operator()(Text text) const {
    return sqlite3_bind_text64(statement, index, Data(text.value), text.value.size(), SQLITE_STATIC,
                               SQLITE_UTF8);
  }

  sqlite3_stmt* statement;
  int index;
};

std::string_view BytesOf(sqlite3_value* value) {
  const auto* data = static_cast<const char*>(sqlite3_value_blob(value));
  return {data, static_cast<size_t>(sqlite3_value_bytes(value))};
}

uint64_t DecodeIssueId(std::string_view bytes) {
  return bytes.size() == 8 ? SplitIds(bytes)[0] : 0;
}

void EncodeProtobuf(sqlite3_context* context, int count, sqlite3_value** values) {
  const std::string_view types = BytesOf(values[0]);
  std::string message;
  protozero::pbf_writer writer(message);
  for (int field = 1; field < count && field <= std::ssize(types); ++field) {
    sqlite3_value* value = values[field];
    if (sqlite3_value_type(value) == SQLITE_NULL) continue;
    const char type = types[field - 1];
    if (type == 'v') writer.add_int64(field, sqlite3_value_int64(value));
    if (type == 'f') writer.add_sfixed64(field, sqlite3_value_int64(value));
    if (type == 'b') writer.add_bytes(field, std::string(BytesOf(value)));
    if (type == 'i') writer.add_fixed64(field, DecodeIssueId(BytesOf(value)));
  }
  sqlite3_result_blob64(context, message.data(), message.size(), SQLITE_TRANSIENT);
}

}  // namespace

bool IsOutOfSpace(const absl::Status& status) {
  return status.GetPayload(kOutOfSpacePayload).has_value();
}

absl::Status OutOfSpaceError(const std::string& message) {
  absl::Status status = absl::InternalError(message + "; check that its disk works and has room");
  status.SetPayload(kOutOfSpacePayload, absl::Cord());
  return status;
}

int64_t Row::Integer(int column) const { return sqlite3_column_int64(statement_, column); }

std::string_view Row::Bytes(int column) const {
  const auto* data = static_cast<const char*>(sqlite3_column_blob(statement_, column));
  return {data, static_cast<size_t>(sqlite3_column_bytes(statement_, column))};
}

bool Row::IsNull(int column) const {
  return sqlite3_column_type(statement_, column) == SQLITE_NULL;
}

uint64_t Row::IssueId(int column) const { return DecodeIssueId(Bytes(column)); }

absl::Status Row::Parse(int column, const char* what,
                        google::protobuf::MessageLite& message) const {
  const std::string_view bytes = Bytes(column);
  return message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size())) ? absl::OkStatus()
                                                                              : Damaged(what);
}

absl::StatusOr<std::unique_ptr<Connection>> Connection::Open(const std::filesystem::path& file,
                                                             Mode mode) {
  // Memory statistics take a lock that all connections share, so turn them off. The call fails
  // harmlessly if the process has already used SQLite.
  [[maybe_unused]] static const int configured = sqlite3_config(SQLITE_CONFIG_MEMSTATUS, 0);

  // The prefix stops SQLite from treating ":memory:" and "file:..." as special names.
  std::string literal = file.is_absolute() ? file : "." / file;
  int access =
      mode == Mode::kWrite ? SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE : SQLITE_OPEN_READONLY;
  if (mode == Mode::kImmutable) {
    const std::string escaped =
        absl::StrReplaceAll(literal, {{"%", "%25"}, {"?", "%3f"}, {"#", "%23"}, {"//", "/"}});
    literal = "file:" + escaped + "?immutable=1";
    access |= SQLITE_OPEN_URI;
  }
  sqlite3* handle = nullptr;
  const int code = sqlite3_open_v2(literal.c_str(), &handle, access | SQLITE_OPEN_NOMUTEX, nullptr);
  std::unique_ptr<Connection> connection(new Connection(handle, file.string(), mode));
  if (code != SQLITE_OK) return connection->LastError();
  sqlite3_busy_timeout(handle, kBusyTimeoutMillis);
  if (mode != Mode::kWrite) {
    connection->SetCheckpointOnClose(false);
    sqlite3_progress_handler(
        handle, kStepsPerCancellationCheck,
        [](void*) { return CancellationScope::IsCancelled() ? 1 : 0; }, nullptr);
  }
  return connection;
}

Connection::~Connection() {
  for (const auto& [sql, statement] : prepared_) sqlite3_finalize(statement);
  sqlite3_close(handle_);
}

absl::Status Connection::DefineProtobufFunction() {
  const int code = sqlite3_create_function(handle_, "protobuf", -1, SQLITE_UTF8 | SQLITE_DIRECTONLY,
                                           nullptr, EncodeProtobuf, nullptr, nullptr);
  return code == SQLITE_OK ? absl::OkStatus() : LastError();
}

absl::Status Connection::RunScript(const std::string& script) {
  const int code = sqlite3_exec(handle_, script.c_str(), nullptr, nullptr, nullptr);
  return code == SQLITE_OK ? absl::OkStatus() : LastError();
}

absl::Status Connection::Run(Sql sql, Values values) {
  return ForEach(sql, values, [](const Row&) {});
}

absl::Status Connection::RunGenerated(const std::string& sql, std::span<const Value> values) {
  return ReadRows(generated_.insert(sql).first->c_str(), values, [](const Row&) { return true; });
}

absl::Status Connection::ForEach(Sql sql, Values values, Visitor visit) {
  return While(sql, values, [&](const Row& row) -> absl::StatusOr<bool> {
    TREEFALL_TRY(visit(row));
    return true;
  });
}

absl::Status Connection::While(Sql sql, Values values,
                               absl::FunctionRef<absl::StatusOr<bool>(const Row&)> visit) {
  return ReadRows(sql.text(), values, visit);
}

absl::Status Connection::ReadRows(const char* sql, std::span<const Value> values,
                                  absl::FunctionRef<absl::StatusOr<bool>(const Row&)> visit) {
  TREEFALL_ASSIGN(sqlite3_stmt* const statement, Prepare(sql, values));
  const absl::Cleanup reset = [statement] { sqlite3_reset(statement); };
  int code = SQLITE_OK;
  while ((code = sqlite3_step(statement)) == SQLITE_ROW) {
    if (mode_ != Mode::kWrite && ++rows_read_ % kRowsPerCancellationCheck == 0 &&
        CancellationScope::IsCancelled()) {
      return Cancelled();
    }
    TREEFALL_ASSIGN(const bool more, visit(Row(statement)));
    if (!more) return absl::OkStatus();
  }
  return code == SQLITE_DONE ? absl::OkStatus() : LastError();
}

absl::StatusOr<std::vector<int64_t>> Connection::Integers(Sql sql, Values values) {
  std::vector<int64_t> integers;
  TREEFALL_TRY(ForEach(sql, values, [&](const Row& row) { integers.push_back(row.Integer(0)); }));
  return integers;
}

absl::StatusOr<std::optional<int64_t>> Connection::Integer(Sql sql, Values values) {
  std::optional<int64_t> value;
  TREEFALL_TRY(ForEach(sql, values, [&](const Row& row) {
    value = row.IsNull(0) ? std::nullopt : std::optional(row.Integer(0));
  }));
  return value;
}

absl::StatusOr<int64_t> Connection::IntegerOrZero(Sql sql, Values values) {
  TREEFALL_ASSIGN(const std::optional<int64_t> value, Integer(sql, values));
  return value.value_or(0);
}

absl::StatusOr<bool> Connection::Exists(Sql sql, Values values) {
  TREEFALL_ASSIGN(const std::optional<int64_t> value, Integer(sql, values));
  return value.has_value();
}

absl::StatusOr<std::string> Connection::String(Sql sql, Values values) {
  std::string text;
  TREEFALL_TRY(ForEach(sql, values, [&](const Row& row) { text = row.String(0); }));
  return text;
}

absl::Status Connection::Transact(Sql begin, absl::FunctionRef<absl::Status()> work) {
  absl::Status status = Run(begin);
  if (status.ok()) status = CatchExceptions(work);
  if (status.ok()) status = Run("COMMIT");
  // Some errors roll back automatically. If ROLLBACK fails, the next BEGIN fails and retries it.
  if (!status.ok() && sqlite3_get_autocommit(handle_) == 0) Run("ROLLBACK").IgnoreError();
  return status;
}

bool Connection::Changed() const { return sqlite3_changes(handle_) > 0; }

int64_t Connection::TotalChanges() const { return sqlite3_total_changes64(handle_); }

int64_t Connection::LastInsertedRow() const { return sqlite3_last_insert_rowid(handle_); }

void Connection::SetCheckpointOnClose(bool checkpoint) {
  sqlite3_db_config(handle_, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, checkpoint ? 0 : 1, nullptr);
}

void Connection::TrackLog(int64_t& pages) {
  const auto record = [](void* target, sqlite3*, const char*, int length) {
    *static_cast<int64_t*>(target) = length;
    return SQLITE_OK;
  };
  sqlite3_wal_hook(handle_, record, &pages);
}

absl::Status Connection::Checkpoint(bool truncates_log, int timeout_millis) {
  const int mode = truncates_log ? SQLITE_CHECKPOINT_TRUNCATE : SQLITE_CHECKPOINT_RESTART;
  sqlite3_busy_timeout(handle_, timeout_millis);
  const int code = sqlite3_wal_checkpoint_v2(handle_, "main", mode, nullptr, nullptr);
  absl::Status status = code == SQLITE_OK ? absl::OkStatus() : LastError();
  sqlite3_busy_timeout(handle_, kBusyTimeoutMillis);
  return status;
}

absl::Status Connection::AllocateFile(int64_t bytes) {
  // SQLite ignores the hint unless the file has a chunk size.
  int chunk_bytes = 512;
  sqlite3_file_control(handle_, "main", SQLITE_FCNTL_CHUNK_SIZE, &chunk_bytes);
  sqlite3_int64 size = bytes;
  const int code = sqlite3_file_control(handle_, "main", SQLITE_FCNTL_SIZE_HINT, &size);
  return code == SQLITE_OK ? absl::OkStatus() : OutOfSpaceError(file_ + " cannot grow");
}

absl::StatusOr<sqlite3_stmt*> Connection::Prepare(const char* sql, std::span<const Value> values) {
  sqlite3_stmt*& statement = prepared_[sql];
  if (statement == nullptr && sqlite3_prepare_v3(handle_, sql, -1, SQLITE_PREPARE_PERSISTENT,
                                                 &statement, nullptr) != SQLITE_OK) {
    return LastError();
  }
  // An omitted parameter would still point at the previous call's bytes.
  if (std::cmp_not_equal(sqlite3_bind_parameter_count(statement), values.size())) {
    return absl::InternalError(absl::StrCat("wrong number of parameters for: ", sql));
  }
  int index = 0;
  for (const Value& value : values) {
    if (std::visit(Binder{statement, ++index}, value) != SQLITE_OK) return LastError();
  }
  return statement;
}

absl::Status Connection::LastError() const {
  const int code = sqlite3_errcode(handle_);
  std::string message = absl::StrCat(file_, ": ", sqlite3_errmsg(handle_));
  if (const int cause = sqlite3_system_errno(handle_);
      cause != 0 && (code == SQLITE_IOERR || code == SQLITE_CANTOPEN)) {
    absl::StrAppend(&message, " (", std::generic_category().message(cause), ")");
  }
  switch (code) {
    case SQLITE_INTERRUPT:
      return Cancelled();
    case SQLITE_CORRUPT:
    case SQLITE_NOTADB:
      return absl::DataLossError(message + kDamageAdvice);
    case SQLITE_FULL:
    case SQLITE_IOERR:
      return OutOfSpaceError(message);
    case SQLITE_CANTOPEN:
    case SQLITE_READONLY:
      return absl::InternalError(message + "; check that its folder exists and is writable");
    case SQLITE_BUSY:
      return absl::InternalError(message + "; end the other process that is writing to it");
    default:
      return absl::InternalError(message);
  }
}

}  // namespace treefall::sqlite
