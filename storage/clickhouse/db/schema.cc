#include "storage/clickhouse/db/schema.h"

#include <algorithm>
#include <map>

#include "absl/strings/numbers.h"
#include "absl/strings/str_cat.h"
#include "absl/strings/str_replace.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "common/status_macros.h"

namespace treefall::clickhouse {
namespace {

// A node's version is kept in table names, because creating a table is atomic and needs no
// ZooKeeper. The table of version 0 is created first, and marks the database as Treefall's.
constexpr char kVersionTablePrefix[] = "treefall_schema_";

// Each report is two rows of one insert, which reach their shard together or not at all. One row
// has the report, and is sorted for lists. The "id row" has kIdHour and pattern 0, so it is sorted
// by id, and it keeps the pattern in `owner`. `is_gone` marks the id row of a removed report.
// `arrival` is from NextStamp, `deployment` is a hash of the release and the environment,
// `are_first` holds ShapeRecord::is_first, and `text` is described in search_text.h. The high
// half of `size` is kMoveOfRow.
//
// In the row with the report, `owner` is ReportRecord::repeats. If that is above 0, the last item
// of `codes` is kFirstTimeOfRow. Both rows of a report that is only counted have `is_gone`.
constexpr char kReportColumns[] = R"sql(
  project UInt64, hour Int64, pattern UInt64, id String,
  owner UInt64, time Int64, received Int64, arrival UInt64, is_gone UInt8,
  deployment UInt64, size UInt64, host String, origin String, type String,
  shape_leaves Array(Int64), shapes Array(String), messages Array(String), are_first Array(UInt8),
  text String, tag_names Array(String), tag_values Array(String), codes Array(UInt64), body String
)sql";

constexpr char kFactColumns[] =
    "project UInt64, kind UInt64, key UInt64, version UInt64, stamp UInt64, value String";

// `kind` is a By. `newest` and `oldest` are arrivals, and `born` is the time in Count::first.
constexpr char kCountColumns[] = R"sql(
  batch UInt64, kind UInt64, project UInt64, cell Int64, pattern UInt64, name String,
  deployment UInt64, reports Int64, first_seen Int64, last_seen Int64,
  newest UInt64, born Int64, oldest UInt64, message String
)sql";

// `refs` has the keys of the blobs that this one needs, and `names` its frames' names, for search.
constexpr char kBlobColumns[] = R"sql(
  project UInt64, key String, generation UInt64, size UInt64, refs Array(String), names String,
  packed String
)sql";

// NAME_local has the rows, and NAME reads all shards. A stamped table has the column `stored`, the
// second in which the shard stored a row. NAME_in takes its inserts, so that the shard fills it in.
void AddTable(const std::string& name, const std::string& columns, bool is_stamped,
              const std::string& layout, const std::string& shard_by, Migration& migration) {
  const auto create = [&](const char* suffix, const char* more, const std::string& engine) {
    migration.push_back(absl::StrCat("CREATE TABLE IF NOT EXISTS $db.", name, suffix, " (", columns,
                                     more, ") ENGINE = ", engine));
  };
  const std::string distributed =
      absl::StrCat("Distributed($cluster, $name, '", name, "_local', ", shard_by, ")");
  create("_local", is_stamped ? ", stored DateTime DEFAULT now()" : "",
         layout + ", old_parts_lifetime = 60");
  create("", is_stamped ? ", stored DateTime" : "", distributed);
  if (is_stamped) create("_in", "", distributed);
}

Migration FirstMigration() {
  Migration migration;
  // ClickHouse keeps each part's range for the columns in the partition key. `stored` and `time`
  // are in the key only to get those ranges.
  AddTable("reports", kReportColumns, true,
           "$engine(reports, MergeTree) PARTITION BY (intDiv(received, 86400000000000),"
           " toUInt8(toUInt32(stored) = 0 AND time = 0)) ORDER BY (project, hour, pattern, id)"
           " SETTINGS index_granularity = 1024",
           "cityHash64(id)", migration);
  // All facts are on the first shard, so that an insert of several facts is atomic.
  AddTable("facts", kFactColumns, true,
           "$engine(facts, ReplacingMergeTree, version) ORDER BY (project, kind, key)"
           " SETTINGS index_granularity = 256",
           "bitAnd(key, 0)", migration);
  AddTable("counts", kCountColumns, false,
           "$engine(counts, MergeTree) ORDER BY (batch, kind, project, cell, pattern)"
           " SETTINGS index_granularity = 1024",
           "intHash64(pattern)", migration);
  AddTable("blobs", kBlobColumns, false,
           "$engine(blobs, ReplacingMergeTree, generation) ORDER BY (project, key)"
           " SETTINGS index_granularity = 8",
           "cityHash64(key)", migration);
  // For CheckReplication. The replica that receives a row gives it a random `mark`.
  migration.push_back(
      "CREATE TABLE IF NOT EXISTS $db.probes_local (n UInt64, mark UInt64 DEFAULT rand64())"
      " ENGINE = $engine(probes, MergeTree) ORDER BY n");
  migration.push_back(
      "CREATE TABLE IF NOT EXISTS $db.probes (n UInt64) ENGINE = Distributed($cluster, $name, "
      "probes_local, n)");
  return migration;
}

std::string ExpandVariables(std::string sql, const Cluster& cluster, const Cluster::Node& node) {
  const ClickHouseOptions& options = cluster.options();
  if (const size_t start = sql.find("$engine("); start != std::string::npos) {
    const size_t open = sql.find('(', start), close = sql.find(')', start);
    std::vector<std::string> words = absl::StrSplit(sql.substr(open + 1, close - open - 1), ", ");
    words.resize(3);
    // The random suffix keeps a node that comes back empty from reusing its old replica name.
    const std::string replica =
        absl::StrCat("'", cluster.PathOf(node.shard, words[0]), "', '", node.address, "-",
                     absl::Hex(Random() >> 32), "'", words[2].empty() ? "" : ", ");
    sql.replace(start, close + 1 - start,
                options.is_replicated
                    ? absl::StrCat("Replicated", words[1], "(", replica, words[2], ")")
                    : absl::StrCat(words[1], "(", words[2], ")"));
  }
  return absl::StrReplaceAll(sql, {{"$db", "`" + options.database + "`"},
                                   {"$name", "'" + options.database + "'"},
                                   {"$cluster", "'" + options.cluster + "'"}});
}

// Returns the node's schema version, or -1 if the database is empty or absent.
absl::StatusOr<int> CheckedVersion(Cluster& cluster, Cluster::Node& node, int newest) {
  const ClickHouseOptions& options = cluster.options();
  std::map<std::string, std::string> engines;
  TREEFALL_TRY(cluster.QueryNode(
      node, "SELECT name, engine FROM system.tables WHERE database = " + Quoted(options.database),
      [&](Row& row) { engines.insert({row.Text(), row.Text()}); }));
  int version = -1;
  for (const auto& [name, engine] : engines) {
    absl::string_view digits = name;
    int number = 0;
    if (absl::ConsumePrefix(&digits, kVersionTablePrefix) && absl::SimpleAtoi(digits, &number)) {
      version = std::max(version, number);
    }
  }
  const auto mismatch = [&](const auto&... cause) {
    return absl::FailedPreconditionError(
        absl::StrCat("the database ", options.database, " at ", node.address, cause...));
  };
  if (version < 0 && !engines.empty()) {
    return mismatch(" is another program's, and was left as it is; name another in the URL");
  }
  if (version > newest) {
    return mismatch(" has schema version ", version, " and this Treefall knows up to ", newest,
                    ", so it was left as it is; upgrade Treefall");
  }
  const std::string& engine = engines["reports_local"];
  if (!engine.empty() && (engine != "MergeTree") != options.is_replicated) {
    return mismatch(options.is_replicated ? " was made without" : " was made with",
                    " replicated=true; give the same URL, or name another database");
  }
  return version;
}

absl::Status MigrateNode(Cluster& cluster, Cluster::Node& node,
                         std::span<const Migration> migrations) {
  const int newest = static_cast<int>(migrations.size());
  TREEFALL_ASSIGN(int version, CheckedVersion(cluster, node, newest));
  while (version < newest) {
    Migration statements =
        version < 0 ? Migration{"CREATE DATABASE IF NOT EXISTS $db"} : migrations[version];
    statements.push_back(absl::StrCat("CREATE TABLE IF NOT EXISTS $db.", kVersionTablePrefix,
                                      ++version, " (unused UInt8) ENGINE = Null"));
    for (const std::string& sql : statements) {
      TREEFALL_TRY(cluster.RunOnNode(node, ExpandVariables(sql, cluster, node)));
    }
  }
  return absl::OkStatus();
}

}  // namespace

std::span<const Migration> Migrations() {
  // Version 2 has the same tables. It keeps out daemons of version 1, which cannot read records and
  // so would accept revoked tokens.
  static const Migration migrations[] = {FirstMigration(), {}};
  return migrations;
}

absl::Status Migrate(Cluster& cluster, std::span<const Migration> migrations) {
  // Check every node before changing any.
  TREEFALL_TRY(cluster.ForEachNode([&](Cluster::Node& node) {
    return CheckedVersion(cluster, node, static_cast<int>(migrations.size())).status();
  }));
  return cluster.ForEachNode([&](Cluster::Node& node) {
    // ClickHouse refuses to create a table while another daemon is creating it.
    constexpr int kAttempts = 10;
    absl::Status status = MigrateNode(cluster, node, migrations);
    for (int attempt = 1; absl::IsUnavailable(status) && attempt < kAttempts; ++attempt) {
      TREEFALL_TRY(Pause(std::chrono::milliseconds(Random() % (attempt * 100))));
      status = MigrateNode(cluster, node, migrations);
    }
    return status;
  });
}

absl::Status CheckReplication(Cluster& cluster) {
  if (!cluster.options().is_replicated) return absl::OkStatus();
  // Insert enough rows to reach every shard.
  const uint64_t first = Random() / 2, rows = 4 * cluster.nodes().size();
  const std::string insert = absl::StrCat("INSERT INTO ", cluster.Table("probes"), " SELECT ",
                                          first, " + number AS n FROM numbers(", rows, ")");
  for (Cluster::Node& node : cluster.nodes()) {
    // The insert may fail while a replica is down. The check is then left to a later start.
    if (!absl::IsDeadlineExceeded(cluster.RunOnNode(node, insert))) break;
  }
  std::map<uint64_t, uint64_t> marks;
  bool is_doubled = false;
  TREEFALL_TRY(cluster.ForEachNode([&](Cluster::Node& node) {
    const std::string sql = absl::StrCat("SELECT n, mark FROM ", cluster.Table("probes_local"),
                                         " WHERE n >= ", first, " AND n < ", first + rows);
    return cluster.QueryNode(node, sql, [&](Row& row) {
      const uint64_t n = row.Number(), mark = row.Number();
      is_doubled |= marks.try_emplace(n, mark).first->second != mark;
    });
  }));
  if (!is_doubled) return absl::OkStatus();
  return absl::FailedPreconditionError(absl::StrCat(
      "the cluster ", cluster.options().cluster,
      " would store each row twice; set internal_replication to true in each of its shards"));
}

}  // namespace treefall::clickhouse
