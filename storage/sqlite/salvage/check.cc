#include "storage/sqlite/salvage/check.h"

#include "absl/strings/str_cat.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/status_macros.h"
#include "storage/model/report_body.h"
#include "storage/sqlite/db/pattern_reader.h"
#include "storage/sqlite/db/schema.h"
#include "storage/sqlite/salvage/stored_messages.h"

namespace treefall::sqlite {
namespace {

// The statements here work on every schema version, unless a version is tested.
class DamageFinder {
 public:
  explicit DamageFinder(Connection& connection) : connection_(connection) {}

  absl::Status Run() {
    TREEFALL_ASSIGN(const int64_t version, CheckedVersion(connection_, std::ssize(Migrations())));
    if (version == 0) return absl::DataLossError("the file is empty");
    // This is first, because SQLite creates not even a temporary table once it has met damage.
    Record(
        "the word index",
        connection_.RunScript("CREATE VIRTUAL TABLE temp.terms USING fts5vocab(main, words, row);"
                              " SELECT count(*) FROM temp.terms"));
    Record("pages", connection_.ForEach("PRAGMA integrity_check(20)", {}, [&](const Row& row) {
      for (const std::string& line :
           std::vector<std::string>(absl::StrSplit(row.String(0), '\n'))) {
        if (line != "ok" && !line.starts_with("***")) findings_.push_back(line);
      }
    }));
    CheckRows("reports",
              "SELECT body, type, message, project, origin, pattern FROM reports NOT INDEXED"
              " WHERE project IN (SELECT number FROM projects)",
              [&](const Row& row) { return CheckReport(row); });
    CheckRows("patterns",
              "SELECT project, number FROM patterns NOT INDEXED"
              " WHERE project IN (SELECT number FROM projects)",
              [&](const Row& row) { return CheckPattern(row.Integer(0), row.Integer(1)); });
    for (const MessageColumn& column : kMessageColumns) {
      if (version < column.since_version) continue;
      CheckRows(column.what, column.select, [&](const Row& row) {
        return column.is_valid(row.String(0)) ? absl::OkStatus() : Damaged("record");
      });
    }
    if (version < 4) return absl::OkStatus();
    CheckRows("issues", "SELECT triage FROM issues", [](const Row& row) {
      TriageState state;
      return row.Parse(0, "issue", state);
    });
    return absl::OkStatus();
  }

  void Record(const char* what, const absl::Status& status) {
    if (status.ok()) return;
    absl::string_view message = absl::StripSuffix(status.message(), kDamageAdvice);
    absl::ConsumePrefix(&message, connection_.file() + ": ");
    findings_.push_back(absl::StrCat("cannot read ", what, ": ", message));
  }

  const std::vector<std::string>& findings() const { return findings_; }

 private:
  void CheckRows(const char* what, Sql sql, Connection::Visitor check) {
    int64_t damaged = 0;
    Record(what,
           connection_.ForEach(sql, {}, [&](const Row& row) { damaged += !check(row).ok(); }));
    if (damaged > 0) findings_.push_back(absl::StrCat("damaged ", what, ": ", damaged));
  }

  absl::Status CheckReport(const Row& row) {
    v1::Report report;
    TREEFALL_TRY(UnpackBody(row.Bytes(0), row.Bytes(1), row.Bytes(2), report));
    TREEFALL_TRY(PatternReader(connection_).Origin(row.Integer(3), row.Integer(4)).status());
    TREEFALL_ASSIGN(
        const bool has_pattern,
        connection_.Exists("SELECT 1 FROM patterns WHERE number = ?", {row.Integer(5)}));
    return has_pattern ? absl::OkStatus() : Damaged("pattern");
  }

  absl::Status CheckPattern(int64_t project, int64_t pattern) {
    PatternReader reader(connection_);
    TREEFALL_ASSIGN(v1::Report outline, reader.Outline(pattern));
    TREEFALL_TRY(reader.AddStacks(project, pattern, outline));
    TREEFALL_ASSIGN(const auto memberships, reader.Memberships(pattern));
    return memberships.empty() ? Damaged("issue") : absl::OkStatus();
  }

  Connection& connection_;
  std::vector<std::string> findings_;
};

}  // namespace

absl::StatusOr<std::vector<std::string>> FindDamage(const std::filesystem::path& file) {
  std::error_code error;
  if (!std::filesystem::is_regular_file(file, error))
    return absl::NotFoundError("there is no database at " + file.string() + "; check --data");
  // Without a log no daemon has the file open, and its folder need not be writable.
  const bool has_log = std::filesystem::exists(file.string() + "-wal", error);
  TREEFALL_ASSIGN(
      const auto connection,
      Connection::Open(file, has_log ? Connection::Mode::kRead : Connection::Mode::kImmutable));
  // Closing the connection ends the transaction, which damage could make COMMIT refuse to do.
  TREEFALL_TRY(connection->Run("BEGIN"));
  DamageFinder finder(*connection);
  absl::Status status = finder.Run();
  if (absl::IsFailedPrecondition(status) || absl::IsUnavailable(status)) return status;
  finder.Record("the database", status);
  return finder.findings();
}

}  // namespace treefall::sqlite
