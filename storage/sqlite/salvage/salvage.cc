#include "storage/sqlite/salvage/salvage.h"

#include <algorithm>

#include "absl/cleanup/cleanup.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "common/status_macros.h"
#include "storage/sqlite/db/schema.h"
#include "storage/sqlite/salvage/page_file.h"
#include "storage/sqlite/salvage/repair.h"

namespace treefall::sqlite {
namespace {

namespace fs = std::filesystem;

// A row of sqlite_schema.
struct SchemaEntry {
  int64_t root = 0;
  std::string sql;
};
using Schema = std::map<std::string, SchemaEntry>;

// An index has enough of these tables' rows to keep their reports. Each statement takes an entry.
constexpr std::pair<const char*, const char*> kRowsInIndexes[] = {
    {"sqlite_autoindex_projects_1", "INSERT OR IGNORE INTO projects (name, number) VALUES (?, ?)"},
    {"issues_by_id",
     "INSERT OR IGNORE INTO issues (project, id, number, head, reports, first_seen, last_seen, key)"
     " VALUES (?1, ?2, ?3, ?3, 0, 0, 0, x'')"},
    {"memberships_by_issue",
     "INSERT OR IGNORE INTO memberships (issue, pattern, position, leaf, type, file, function,"
     " leaves) SELECT ?1, ?2, ?3, 0, type, x'', x'', zeroblob(9) FROM reports WHERE pattern = ?2"
     " LIMIT 1"},
};

void RemoveDatabase(const fs::path& file) {
  std::error_code absent;
  for (const char* suffix : {"", "-wal", "-shm"}) fs::remove(file.string() + suffix, absent);
}

absl::StatusOr<Schema> ReadSchema(const PageFile& pages) {
  Schema schema;
  const auto add = [&](std::optional<int64_t>, std::vector<Value>& row) {
    row.resize(5);
    const Text *name = std::get_if<Text>(&row[1]), *sql = std::get_if<Text>(&row[4]);
    if (const int64_t* root = std::get_if<int64_t>(&row[3]); name != nullptr && root != nullptr)
      schema[std::string(name->value)] = {*root, sql != nullptr ? std::string(sql->value) : ""};
    return absl::OkStatus();
  };
  TREEFALL_TRY(pages.VisitTree(1, add).status());
  return schema;
}

absl::StatusOr<Schema> ReadSchema(Connection& connection) {
  Schema schema;
  TREEFALL_TRY(connection.ForEach(
      "SELECT name, rootpage, sql FROM sqlite_schema", {},
      [&](const Row& row) { schema[row.String(0)] = {row.Integer(1), row.String(2)}; }));
  return schema;
}

// Counts the entries of `part` that `whole` lacks, or has with another `field`.
template <typename Field>
int64_t CountDifferences(const Schema& whole, const Schema& part, Field SchemaEntry::* field) {
  return std::ranges::count_if(part, [&](const auto& entry) {
    return !whole.contains(entry.first) || whole.at(entry.first).*field != entry.second.*field;
  });
}

// Copies the rows into a database of the same schema version, and then migrates and repairs that.
class Salvager {
 public:
  Salvager(const PageFile& pages, fs::path target) : pages_(pages), target_(std::move(target)) {}

  absl::StatusOr<SalvageResult> Run(const Derivations& derivations) {
    TREEFALL_ASSIGN(schema_, ReadSchema(pages_));
    TREEFALL_TRY(CreateTarget());
    TREEFALL_TRY(connection_->Transact("BEGIN", [&] { return CopyTables(); }));
    TREEFALL_TRY(OpenTarget(Migrations().size()));
    TREEFALL_TRY(connection_->Transact("BEGIN", [&] {
      for (const auto& [index, sql] : kRowsInIndexes) {
        const auto insert = [&, text = sql](std::optional<int64_t>, std::vector<Value>& entry) {
          return Insert(text, entry).status();
        };
        TREEFALL_TRY(pages_.VisitTree(schema_[index].root, insert).status());
      }
      return RepairRows(*connection_, derivations, result_);
    }));
    return result_;
  }

 private:
  absl::Status OpenTarget(size_t version) {
    connection_.reset();
    TREEFALL_ASSIGN(connection_, OpenMigrated(target_, Migrations().first(version)));
    // A write-ahead log would need as much space again.
    return connection_->RunScript("PRAGMA journal_mode = MEMORY");
  }

  // Returns the last version whose schema is closest to what is left of the file's.
  absl::StatusOr<size_t> GuessVersion() {
    std::map<int64_t, size_t> by_differences;
    for (size_t version = 1; version <= Migrations().size(); ++version) {
      TREEFALL_TRY(OpenTarget(version));
      TREEFALL_ASSIGN(const Schema fresh, ReadSchema(*connection_));
      by_differences[CountDifferences(fresh, schema_, &SchemaEntry::sql)] = version;
    }
    connection_.reset();
    RemoveDatabase(target_);
    return by_differences.begin()->second;
  }

  absl::Status CreateTarget() {
    size_t version = pages_.application_id() == kApplicationId ? pages_.user_version() : 0;
    if (version == 0) {
      TREEFALL_ASSIGN(version, GuessVersion());
    }
    TREEFALL_TRY(OpenTarget(version));
    // A table that is lost from the schema has the root that it has in a new database, or in the
    // backup of one. The entries that are left tell which.
    TREEFALL_ASSIGN(Schema fresh, ReadSchema(*connection_));
    TREEFALL_TRY(connection_->Run("VACUUM"));
    TREEFALL_ASSIGN(Schema restored, ReadSchema(*connection_));
    const bool is_restored = CountDifferences(restored, schema_, &SchemaEntry::root) <
                             CountDifferences(fresh, schema_, &SchemaEntry::root);
    schema_.merge(is_restored ? restored : fresh);
    return absl::OkStatus();
  }

  absl::Status CopyTables() {
    std::vector<std::pair<std::string, bool>> tables;
    // The word index is built again from the reports.
    TREEFALL_TRY(connection_->ForEach(
        "SELECT name, wr FROM pragma_table_list WHERE schema = 'main' AND type = 'table'"
        " AND name NOT IN ('sqlite_schema', 'passages') ORDER BY name",
        {}, [&](const Row& row) { tables.emplace_back(row.String(0), row.Integer(1) == 0); }));
    TREEFALL_TRY(connection_->Run("DELETE FROM projects"));
    for (const auto& [table, has_rowid] : tables) TREEFALL_TRY(CopyTable(table, has_rowid));
    return absl::OkStatus();
  }

  absl::Status CopyTable(const std::string& table, bool has_rowid) {
    // The columns in the order of a record. An INTEGER PRIMARY KEY is stored as the rowid.
    std::vector<std::string> columns;
    std::optional<size_t> key;
    TREEFALL_TRY(connection_->ForEach(
        has_rowid ? Sql("SELECT name, pk FROM pragma_table_info(?) ORDER BY cid")
                  : Sql("SELECT name, 0 FROM pragma_index_xinfo(?) ORDER BY seqno"),
        {Text{table}}, [&](const Row& row) {
          if (row.Integer(1) != 0) key = columns.size();
          columns.push_back(absl::StrCat("\"", row.String(0), "\""));
        }));
    // A record lacks the columns that were added after it was written, so there is a statement for
    // each length.
    std::vector<std::string> inserts;
    for (size_t count = 1; count <= columns.size(); ++count) {
      inserts.push_back(absl::StrCat(
          "INSERT INTO ", table, " (",
          absl::StrJoin(columns.begin(), columns.begin() + Signed(count), ","), ") VALUES (",
          absl::StrJoin(std::vector<std::string>(count, "?"), ","), ")"));
    }
    bool are_valid = true;
    const auto copy = [&](std::optional<int64_t> rowid, std::vector<Value>& row) -> absl::Status {
      bool is_valid = rowid.has_value() == has_rowid && row.size() <= columns.size();
      if (is_valid) {
        if (key && rowid && *key < row.size()) row[*key] = *rowid;
        TREEFALL_ASSIGN(is_valid, Insert(inserts[row.size() - 1], row));
      }
      are_valid = are_valid && is_valid;
      return absl::OkStatus();
    };
    TREEFALL_ASSIGN(const bool is_whole, pages_.VisitTree(schema_[table].root, copy));
    if (!is_whole || !are_valid) result_.damaged_tables.push_back(table);
    return absl::OkStatus();
  }

  // Returns false if the values break the table's types or constraints.
  absl::StatusOr<bool> Insert(const std::string& sql, std::span<const Value> values) {
    absl::Status status = connection_->RunGenerated(sql, values);
    if (IsOutOfSpace(status)) return status;
    return status.ok();
  }

  const PageFile& pages_;
  const fs::path target_;
  Schema schema_;
  std::unique_ptr<Connection> connection_;
  SalvageResult result_;
};

}  // namespace

absl::StatusOr<SalvageResult> Salvage(const fs::path& from, const fs::path& to,
                                      const Derivations& derivations) {
  TREEFALL_ASSIGN(const auto pages, PageFile::Open(from));
  if (pages->application_id() == kApplicationId && pages->user_version() > Migrations().size()) {
    return absl::FailedPreconditionError(
        absl::StrCat(from.string(), " has schema version ", pages->user_version(),
                     ", which is newer than this Treefall; salvage it with a newer one"));
  }
  const fs::path partial = to.string() + "-partial";
  RemoveDatabase(partial);
  const absl::Cleanup cleanup = [&] { RemoveDatabase(partial); };
  TREEFALL_ASSIGN(SalvageResult result, Salvager(*pages, partial).Run(derivations));
  if (pages->application_id() != kApplicationId && result.issues == 0) {
    return absl::FailedPreconditionError(
        absl::StrCat("nothing of a Treefall database can be read in ", from.string()));
  }
  std::error_code error;
  fs::rename(partial, to, error);
  if (error) return absl::ErrnoToStatus(error.value(), "cannot write " + to.string());
  return result;
}

}  // namespace treefall::sqlite
