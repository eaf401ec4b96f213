#include "storage/sqlite/db/schema.h"

#include "absl/strings/str_cat.h"
#include "common/status_macros.h"

namespace treefall::sqlite {
namespace {

// Times are Unix nanoseconds. A `project`, `pattern` or `issue` is a row's number. Users' text is
// always a BLOB. A `level`, `status` or `kind` is the protocol's enum.
//
// The scripts are released, so their names and comments cannot change. These need explaining:
//   arrival           a report's row number, which increases in the order of arrival
//   head              an issue's merge root
//   kin, sight        the issues' secondary keys, and SecondaryKey::source_level
//   news              the issue events
//   passages, members the documents of the word index, and IndexDocument::mask
//   graves            batches of tombstones, which expire together
//   losses            the senders' counts of dropped reports
//   uploads (column)  an upload version; a pattern below its release's version is reprocessed
//   packed            compressed by Pack()
//   "mend"            reprocess
constexpr std::string_view kMigrations[] = {
    R"sql(
CREATE TABLE projects (number INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE) STRICT;
INSERT INTO projects VALUES (1, 'default');

-- What reports share, each under the hash of its content. A `message` is a protobuf message.
CREATE TABLE sources (
  project INTEGER NOT NULL, hash BLOB NOT NULL, packed BLOB NOT NULL, UNIQUE (project, hash)
) STRICT;
CREATE TABLE codes (
  project INTEGER NOT NULL, id INTEGER NOT NULL, message BLOB NOT NULL, UNIQUE (project, id)
) STRICT;
CREATE TABLE origins (
  project INTEGER NOT NULL, id INTEGER NOT NULL, message BLOB NOT NULL, PRIMARY KEY (project, id)
) STRICT, WITHOUT ROWID;
CREATE TABLE frames (
  project INTEGER NOT NULL, id INTEGER NOT NULL, code INTEGER, message BLOB NOT NULL,
  PRIMARY KEY (project, id)
) STRICT, WITHOUT ROWID;
CREATE TABLE nodes (
  project INTEGER NOT NULL, id INTEGER NOT NULL,
  outer_node INTEGER NOT NULL,  -- 0 at the outermost frame.
  frame INTEGER NOT NULL,
  PRIMARY KEY (project, id)
) STRICT, WITHOUT ROWID;

CREATE TABLE patterns (
  number INTEGER PRIMARY KEY,
  project INTEGER NOT NULL, id INTEGER NOT NULL,
  release BLOB NOT NULL, environment BLOB NOT NULL, level INTEGER NOT NULL,
  reports INTEGER NOT NULL, first_seen INTEGER NOT NULL, last_seen INTEGER NOT NULL,
  newest INTEGER NOT NULL,  -- A report's arrival.
  uploads INTEGER NOT NULL  -- The version of them that it was remapped with.
) STRICT;
CREATE UNIQUE INDEX patterns_by_id ON patterns (project, id);
CREATE INDEX patterns_by_release ON patterns (project, release, uploads);
-- The part of a pattern that is large, and that a new report does not change.
CREATE TABLE outlines (
  pattern INTEGER PRIMARY KEY, packed BLOB NOT NULL,
  stacks BLOB NOT NULL  -- The innermost node of each, eight big-endian bytes each, packed.
) STRICT;

CREATE TABLE reports (
  arrival INTEGER PRIMARY KEY,
  project INTEGER NOT NULL, id BLOB NOT NULL, time INTEGER NOT NULL, received INTEGER NOT NULL,
  pattern INTEGER NOT NULL, origin INTEGER NOT NULL, type BLOB NOT NULL, message BLOB NOT NULL,
  body BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX reports_by_id ON reports (project, id);
CREATE INDEX reports_by_time ON reports (project, time);
CREATE INDEX reports_by_pattern ON reports (pattern, time);

-- A pattern's reports, counted.
CREATE TABLE hours (
  pattern INTEGER NOT NULL, hour INTEGER NOT NULL, reports INTEGER NOT NULL,
  PRIMARY KEY (pattern, hour)
) STRICT, WITHOUT ROWID;
CREATE TABLE hosts (
  pattern INTEGER NOT NULL, host BLOB NOT NULL,
  reports INTEGER NOT NULL, first_seen INTEGER NOT NULL, last_seen INTEGER NOT NULL,
  PRIMARY KEY (pattern, host)
) STRICT, WITHOUT ROWID;
CREATE TABLE shapes (
  pattern INTEGER NOT NULL,
  leaf INTEGER NOT NULL,  -- As in memberships.
  shape BLOB NOT NULL, reports INTEGER NOT NULL,
  -- The newest report in which that leaf itself had the shape, and its message; or else any message.
  last_seen INTEGER NOT NULL, newest INTEGER NOT NULL, message BLOB NOT NULL,
  PRIMARY KEY (pattern, leaf, shape)
) STRICT, WITHOUT ROWID;

-- Some words that a pattern's reports had in a range of time. `words` has them by its number.
CREATE TABLE passages (
  number INTEGER PRIMARY KEY,
  pattern INTEGER NOT NULL, first_seen INTEGER NOT NULL, last_seen INTEGER NOT NULL,
  hash INTEGER  -- Of words that are likely to come again.
) STRICT;
CREATE UNIQUE INDEX passages_by_hash ON passages (pattern, hash) WHERE hash IS NOT NULL;
CREATE VIRTUAL TABLE words USING fts5(
  terms, content = '', detail = none, columnsize = 0, tokenize = ascii
);

CREATE TABLE issues (
  number INTEGER PRIMARY KEY,
  project INTEGER NOT NULL, id BLOB NOT NULL,
  merged_into INTEGER,
  head INTEGER NOT NULL,  -- The end of the chain of `merged_into`, or its own number.
  status INTEGER NOT NULL,
  -- Of its last resolve.
  resolved INTEGER NOT NULL DEFAULT 0, resolved_in BLOB NOT NULL DEFAULT x'',
  -- What a head is sorted by, over all the issues that have it as their head.
  reports INTEGER NOT NULL, first_seen INTEGER NOT NULL, last_seen INTEGER NOT NULL,
  key BLOB NOT NULL
) STRICT;
CREATE UNIQUE INDEX issues_by_id ON issues (project, id);
CREATE INDEX issues_by_head ON issues (head);

-- IssueRecord::kin.
CREATE TABLE kin (
  project INTEGER NOT NULL, hash INTEGER NOT NULL, issue INTEGER NOT NULL,
  sight INTEGER NOT NULL, detail INTEGER NOT NULL,
  PRIMARY KEY (project, hash, issue)
) STRICT, WITHOUT ROWID;

CREATE TABLE memberships (
  pattern INTEGER NOT NULL, issue INTEGER NOT NULL,
  position INTEGER NOT NULL,  -- Among the pattern's issues.
  -- The first of the pattern's leaves that are in the issue.
  leaf INTEGER NOT NULL,
  type BLOB NOT NULL, file BLOB NOT NULL, function BLOB NOT NULL, line INTEGER,
  leaves BLOB NOT NULL,  -- All of them, eight big-endian bytes each, packed.
  PRIMARY KEY (pattern, position)
) STRICT, WITHOUT ROWID;
CREATE INDEX memberships_by_issue ON memberships (issue);

-- The log of triage.
CREATE TABLE changes (
  number INTEGER PRIMARY KEY,
  issue INTEGER NOT NULL, time INTEGER NOT NULL, kind INTEGER NOT NULL,
  release BLOB NOT NULL, subject BLOB NOT NULL
) STRICT;
CREATE INDEX changes_by_issue ON changes (issue);

-- What reports did to issues, for alerts. `kind` is News::Kind.
CREATE TABLE news (number INTEGER PRIMARY KEY, issue INTEGER NOT NULL, kind INTEGER NOT NULL) STRICT;
CREATE TABLE state (name BLOB NOT NULL UNIQUE, value BLOB NOT NULL) STRICT;

-- The releases that have uploads, with a version that rises with each change to those. The one
-- with no name counts changes to debug files, and adds to every other.
CREATE TABLE releases (
  project INTEGER NOT NULL, name BLOB NOT NULL, uploads INTEGER NOT NULL,
  PRIMARY KEY (project, name)
) STRICT, WITHOUT ROWID;
-- A file's chunks are in `sources`.
CREATE TABLE uploads (
  project INTEGER NOT NULL, release BLOB NOT NULL, path BLOB NOT NULL, message BLOB NOT NULL,
  PRIMARY KEY (project, release, path)
) STRICT, WITHOUT ROWID;

CREATE TABLE debug_files (
  project INTEGER NOT NULL, build BLOB NOT NULL, has_dwarf INTEGER NOT NULL, message BLOB NOT NULL,
  PRIMARY KEY (project, build)
) STRICT, WITHOUT ROWID;
-- The patterns that a debug file of each build would mend.
CREATE TABLE builds (
  project INTEGER NOT NULL, build BLOB NOT NULL, pattern INTEGER NOT NULL,
  PRIMARY KEY (project, build, pattern)
) STRICT, WITHOUT ROWID;

CREATE TABLE losses (
  project INTEGER NOT NULL, counter INTEGER NOT NULL, total INTEGER NOT NULL, host BLOB NOT NULL,
  PRIMARY KEY (project, counter)
) STRICT, WITHOUT ROWID;
)sql",

    R"sql(
CREATE TABLE tokens (
  number INTEGER PRIMARY KEY, hash BLOB NOT NULL UNIQUE, cookie_hash BLOB NOT NULL,
  project TEXT NOT NULL,  -- A name, or empty.
  message BLOB NOT NULL, is_revoked INTEGER NOT NULL
) STRICT;
CREATE TABLE deleted_projects (number INTEGER PRIMARY KEY, is_purged INTEGER NOT NULL) STRICT;

-- How many of its reports retention took, and about the size of those that are left.
ALTER TABLE patterns ADD COLUMN removed INTEGER NOT NULL DEFAULT 0;
ALTER TABLE patterns ADD COLUMN bytes INTEGER NOT NULL DEFAULT 0;
-- About the size of the frames and nodes that it was the first to have.
ALTER TABLE patterns ADD COLUMN stack_bytes INTEGER NOT NULL DEFAULT 0;
UPDATE patterns SET bytes = (
  SELECT coalesce(sum(128 + length(message) + length(body)), 0) FROM reports WHERE pattern = number);
CREATE INDEX builds_by_pattern ON builds (pattern);
CREATE INDEX kin_by_issue ON kin (issue);
CREATE INDEX news_by_issue ON news (issue);

-- Recent reports that retention took, counted by minute, under the time of one of them.
CREATE TABLE minutes (
  pattern INTEGER NOT NULL, time INTEGER NOT NULL, reports INTEGER NOT NULL,
  PRIMARY KEY (pattern, time)
) STRICT, WITHOUT ROWID;
-- Their ids. Those that were taken together share a grave, whose time is when the last arrived.
CREATE TABLE graves (number INTEGER PRIMARY KEY, time INTEGER NOT NULL, ids INTEGER NOT NULL) STRICT;
CREATE TABLE tombstones (
  project INTEGER NOT NULL, id BLOB NOT NULL, grave INTEGER NOT NULL, PRIMARY KEY (project, id)
) STRICT, WITHOUT ROWID;

-- The codes that the trails of a pattern's reports name.
CREATE TABLE trails (
  pattern INTEGER NOT NULL, code INTEGER NOT NULL, PRIMARY KEY (pattern, code)
) STRICT, WITHOUT ROWID;

-- FTS5 can take a row out of `words` only if it is given the terms again. They are packed.
ALTER TABLE passages ADD COLUMN terms BLOB NOT NULL DEFAULT x'00';
CREATE VIRTUAL TABLE temp.filed USING fts5vocab(main, words, instance);
UPDATE passages SET terms = packed FROM (
  SELECT doc, CAST(x'00' || group_concat(term, ' ') AS BLOB) AS packed FROM temp.filed GROUP BY doc
) WHERE doc = number;
DROP TABLE temp.filed;

ALTER TABLE releases ADD COLUMN uploaded INTEGER NOT NULL DEFAULT 0;
ALTER TABLE debug_files ADD COLUMN uploaded INTEGER NOT NULL DEFAULT 0;
UPDATE releases SET uploaded = unixepoch() * 1000000000;
UPDATE debug_files SET uploaded = unixepoch() * 1000000000;

-- When a store that had no retention got it, and its size then. No row if it was empty.
CREATE TABLE upgrade (
  time INTEGER NOT NULL, bytes INTEGER NOT NULL,
  unread INTEGER NOT NULL  -- Reports up to this arrival are not yet in `trails`.
) STRICT;
INSERT INTO upgrade SELECT unixepoch() * 1000000000, page_count * page_size,
  (SELECT coalesce(max(arrival), 0) FROM reports)
  FROM pragma_page_count, pragma_page_size WHERE EXISTS (SELECT 1 FROM reports UNION ALL SELECT 1 FROM sources);
)sql",

    R"sql(
-- Passage::members. Older passages may be of any.
ALTER TABLE passages ADD COLUMN members INTEGER NOT NULL DEFAULT -1;
)sql",

    R"sql(
-- An issue's triage becomes one stored.TriageState. `head`, its merge root, is derived from that.
ALTER TABLE issues ADD COLUMN triage BLOB NOT NULL DEFAULT x'';
UPDATE issues SET triage = protobuf(
  'vfbfi', status, nullif(resolved, 0), nullif(resolved_in, x''), NULL,
  (SELECT id FROM issues AS parent WHERE parent.number = issues.merged_into)
) WHERE status != 1 OR merged_into IS NOT NULL;
ALTER TABLE issues DROP COLUMN status;
ALTER TABLE issues DROP COLUMN resolved;
ALTER TABLE issues DROP COLUMN resolved_in;
ALTER TABLE issues DROP COLUMN merged_into;

-- An entry of an issue's history becomes one v1.IssueChange.
ALTER TABLE changes ADD COLUMN message BLOB NOT NULL DEFAULT x'';
UPDATE changes SET message = protobuf('vfbb', kind, time, release, subject);
ALTER TABLE changes DROP COLUMN kind;
ALTER TABLE changes DROP COLUMN time;
ALTER TABLE changes DROP COLUMN release;
ALTER TABLE changes DROP COLUMN subject;

-- The record store, which takes over the tokens and the daemon's state.
CREATE TABLE records (
  project INTEGER NOT NULL,  -- 0 for a record of the whole store.
  kind TEXT NOT NULL, key BLOB NOT NULL, value BLOB NOT NULL,
  version INTEGER NOT NULL,  -- Rises with each write.
  UNIQUE (project, kind, key)
) STRICT;
INSERT INTO records SELECT 0, 'treefall.stored.Token', hash,
  protobuf('bbbv', message, hash, cookie_hash, is_revoked), 1 + is_revoked FROM tokens;
INSERT INTO records SELECT 0, 'treefall.stored.Setting', name, protobuf('b', value), 1 FROM state;
DROP TABLE tokens;
DROP TABLE state;

ALTER TABLE patterns ADD COLUMN service BLOB NOT NULL DEFAULT x'';
-- For a key that took an issue over, the issue that users see. It is derived from `triage`.
ALTER TABLE issues ADD COLUMN owner INTEGER;
-- Rises whenever a change of the grouping rules changes stored reports.
ALTER TABLE projects ADD COLUMN regroupings INTEGER NOT NULL DEFAULT 0;

-- ReportRecord::repeats and first_unix_nanos, and the sum of the repeats of a pattern's stored
-- reports. `patterns.reports` and `patterns.removed` include repeats.
ALTER TABLE reports ADD COLUMN repeats INTEGER NOT NULL DEFAULT 0;
ALTER TABLE reports ADD COLUMN first_time INTEGER;
ALTER TABLE patterns ADD COLUMN repeats INTEGER NOT NULL DEFAULT 0;

ALTER TABLE patterns ADD COLUMN is_postponed INTEGER NOT NULL DEFAULT 0;
CREATE INDEX postponed_patterns ON patterns (project, id) WHERE is_postponed;
)sql",
};

constexpr char kWriterSettings[] = R"sql(
PRAGMA synchronous = FULL;
PRAGMA cache_size = -32768;
)sql";

}  // namespace

absl::StatusOr<int64_t> CheckedVersion(Connection& connection, int64_t newest) {
  const std::string& file = connection.file();
  TREEFALL_ASSIGN(const auto owner, connection.Integer("PRAGMA application_id"));
  TREEFALL_ASSIGN(const auto version, connection.Integer("PRAGMA user_version"));
  TREEFALL_ASSIGN(const auto objects, connection.Integer("SELECT count(*) FROM sqlite_schema"));
  if (owner == 0 && version == 0 && objects == 0) return 0;
  if (owner != kApplicationId || version < 1) {
    return absl::FailedPreconditionError(absl::StrCat(
        file, " is another program's database, and was left as it is; name another file"));
  }
  if (version > newest) {
    return absl::FailedPreconditionError(
        absl::StrCat(file, " has schema version ", *version, " and this Treefall knows up to ",
                     newest, ", so it was left as it is; upgrade Treefall, or name another file"));
  }
  return *version;
}

std::span<const std::string_view> Migrations() { return kMigrations; }

absl::StatusOr<std::unique_ptr<Connection>> OpenMigrated(
    const std::filesystem::path& file, std::span<const std::string_view> migrations) {
  std::error_code ignored;
  const bool has_log = std::filesystem::exists(file.string() + "-wal", ignored);
  TREEFALL_ASSIGN(auto connection, Connection::Open(file, Connection::Mode::kWrite));

  // Leave an existing log untouched until the file is known to be ours.
  connection->SetCheckpointOnClose(!has_log);
  const int64_t newest = std::ssize(migrations);
  TREEFALL_ASSIGN(int64_t version, CheckedVersion(*connection, newest));
  connection->SetCheckpointOnClose(true);

  // This mode lets the file shrink while in use. It can be set only before the first table exists.
  if (version == 0) TREEFALL_TRY(connection->RunScript("PRAGMA auto_vacuum = INCREMENTAL"));
  TREEFALL_TRY(connection->ForEach("PRAGMA journal_mode = WAL", {}, [&](const Row& row) {
    if (row.Bytes(0) == "wal") return absl::OkStatus();
    return absl::FailedPreconditionError(
        absl::StrCat(file.string(), " cannot have a write-ahead log; put it on a local disk"));
  }));
  TREEFALL_TRY(connection->RunScript(kWriterSettings));
  if (version == newest) return connection;
  TREEFALL_TRY(connection->DefineProtobufFunction());
  // On a full volume, the space of the old log is all that the migration can get.
  if (has_log) connection->Checkpoint(/*truncates_log=*/true, /*timeout_millis=*/0).IgnoreError();

  TREEFALL_TRY(connection->Transact("BEGIN IMMEDIATE", [&]() -> absl::Status {
    // Another process may have migrated the file since the first check.
    TREEFALL_ASSIGN(version, CheckedVersion(*connection, newest));
    for (const std::string_view script : migrations.subspan(version)) {
      TREEFALL_TRY(connection->RunScript(std::string(script)));
    }
    return connection->RunScript(absl::StrCat("PRAGMA application_id = ", kApplicationId,
                                              "; PRAGMA user_version = ", newest));
  }));
  return connection;
}

}  // namespace treefall::sqlite
