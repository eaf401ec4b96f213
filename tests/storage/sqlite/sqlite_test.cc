// Runs the store contract on SQLite, and tests what is particular to that store.
#include <gmock/gmock.h>

#include <atomic>
#include <fstream>
#include <latch>
#include <map>
#include <thread>

#include "storage/model/report_body.h"
#include "storage/sqlite/db/schema.h"
#include "storage/sqlite/sqlite_store.h"
#include "storage/sqlite/write/database.h"
#include "tests/storage/store_contract.h"

namespace treefall::sqlite {
namespace {

namespace fs = std::filesystem;
using testing::ElementsAre;
using testing::HasSubstr;

absl::StatusOr<std::unique_ptr<Store>> OpenIn(const fs::path& folder) {
  // A queue this small makes concurrent senders wait.
  return OpenSqliteStore(folder / "treefall.db", {.queue_bytes = 1000});
}

INSTANTIATE_TEST_SUITE_P(Sqlite, StoreContract, testing::Values(OpenIn),
                         [](const auto&) { return "InAFile"; });

class SqliteTest : public testing::Test {
 protected:
  std::unique_ptr<Connection> Connect() {
    return Must(Connection::Open(file_, Connection::Mode::kWrite));
  }

  int64_t Integer(Sql sql) { return Must(Connect()->Integer(sql)).value(); }

  // Returns the contents of each file except the log's index, which holds no data.
  std::map<std::string, std::string> Files() const {
    std::map<std::string, std::string> files;
    for (const fs::path& path : fs::directory_iterator(folder_.path())) {
      if (path.string().ends_with("-shm")) continue;
      std::ifstream stream(path, std::ios::binary);
      files[path].assign(std::istreambuf_iterator<char>(stream), {});
    }
    return files;
  }

  void ExpectRefusedUntouched(const char* reason) {
    const auto before = Files();
    EXPECT_THAT(OpenSqliteStore(file_).status().ToString(), HasSubstr(reason));
    EXPECT_TRUE(Files() == before);
  }

  ScratchFolder folder_;
  const fs::path file_ = folder_.path() / "treefall.db";
};

TEST_F(SqliteTest, TheWriterIsDurableAndTheFileHasItsIdAndVersion) {
  const auto writer = Must(OpenMigrated(file_, Migrations()));
  EXPECT_EQ(Must(writer->Integer("PRAGMA synchronous")), 2);
  EXPECT_EQ(Integer("SELECT journal_mode = 'wal' FROM pragma_journal_mode"), 1);
  EXPECT_EQ(Integer("PRAGMA auto_vacuum"), 2);
  EXPECT_EQ(Integer("PRAGMA application_id"), kApplicationId);
  EXPECT_EQ(Integer("PRAGMA user_version"), Migrations().size());
  EXPECT_EQ(Integer("SELECT number FROM projects WHERE name = 'default'"), 1);
}

TEST_F(SqliteTest, EqualPathsAndFramesAreStoredOnce) {
  const auto store = Must(OpenSqliteStore(file_));
  Must(store->Add(BatchOf({{.number = 1, .stacks = {{1, 2, 3}, {1, 2, 4}}}})));
  Must(store->Add(BatchOf({{.number = 2, .stacks = {{1, 2, 3}, {1, 3}}}})));
  EXPECT_EQ(Integer("SELECT count(*) FROM nodes"), 5);
  EXPECT_EQ(Integer("SELECT count(*) FROM frames"), 4);
  EXPECT_EQ(Integer("SELECT count(*) FROM codes"), 1);
  EXPECT_EQ(Integer("SELECT count(*) FROM origins"), 1);
}

TEST_F(SqliteTest, ATermCommonToAllReportsIsNotIndexedPerReport) {
  const auto store = Must(OpenSqliteStore(file_));
  for (int number = 1; number <= 20; ++number) {
    Must(store->Add(BatchOf({{number, number, {0xa1}, "503 for " + std::to_string(number)}})));
  }
  EXPECT_EQ(Integer("SELECT count(*) FROM words WHERE words MATCH '503'"), 2);
  EXPECT_EQ(Integer("SELECT count(*) FROM words WHERE words MATCH '17'"), 1);
}

TEST_F(SqliteTest, NoReportIsReadToRuleOutTheOtherMembersOfAGroup) {
  const auto store = Must(OpenSqliteStore(file_));
  for (int number = 1; number <= 5; ++number) {
    Must(store->Add(BatchOf({{.number = number,
                              .time = number,
                              .issues = {0xa, 0xb},
                              .members = {"no refund", "503 " + std::to_string(number)}}})));
  }
  ASSERT_TRUE(Connect()->RunScript("UPDATE reports SET body = x'01ff' WHERE time < 5").ok());
  for (const auto& [word, issue] : {std::pair("refund", 0xa), {"503", 0xb}, {"timeout", 0xb}}) {
    const auto list = Must(store->ListIssues({"", {{.value = word}}}, {}, {10}, 0));
    ASSERT_EQ(list.issues_size(), 1) << word;
    EXPECT_EQ(list.issues(0).id(), IssueIdText(issue));
  }
}

TEST_F(SqliteTest, FramesAndWordsAreRemovedWithTheirLastReport) {
  const auto store = Must(OpenSqliteStore(file_));
  for (int number = 1; number <= 5; ++number) {
    Must(store->Add(
        BatchOf({{number, number, {0xa1}, "id " + std::to_string(number), {{9, number}}}})));
  }
  SweepResult result;
  ASSERT_EQ(store->Sweep({}, 100 * Retention::kDayNanos, result), absl::OkStatus());
  EXPECT_EQ(Integer("SELECT count(*) FROM nodes"), 3);
  EXPECT_EQ(Integer("SELECT count(*) FROM frames"), 3);
  EXPECT_EQ(Integer("SELECT count(*) FROM patterns"), 3);
  EXPECT_EQ(Integer("SELECT count(*) FROM words WHERE words MATCH '2 OR 3 OR 4'"), 0);
  EXPECT_EQ(Integer("SELECT count(*) FROM words WHERE words MATCH '1 OR 5'"), 2);

  ASSERT_EQ(store->PutRecord({{"note", "default", "key"}, "text"}), absl::OkStatus());
  ASSERT_EQ(store->DeleteProject("default"), absl::OkStatus());
  const auto connection = Connect();
  const absl::Status emptied = connection->ForEach(
      "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'words%'"
      " AND name NOT IN ('projects', 'deleted_projects', 'news')",
      {}, [&](const Row& row) {
        // abs() overflows, and so fails, if the table has a row.
        return connection->RunScript("SELECT abs(-9223372036854775807 - sign(count(*))) FROM " +
                                     row.String(0));
      });
  EXPECT_EQ(emptied, absl::OkStatus());
}

TEST_F(SqliteTest, AFullDiskStoresNothingAndLeavesNoTrace) {
  const auto store = Must(OpenSqliteStore(file_));
  Must(store->Add(BatchOf({{1}})));
  const WriteBatch batch = BatchOf({{.number = 2, .stacks = {{7, 8}}}}, "shop");
  absl::Status failure;
  int listed = 0;
  {
    const ScopedFullDisk full;
    failure = store->Add(batch).status();
    listed = Must(store->ListReports({}, {10})).reports_size();
  }
  EXPECT_THAT(failure.ToString(), HasSubstr("has room"));
  EXPECT_EQ(listed, 1);

  EXPECT_THAT(Must(store->Add(batch)), ElementsAre(Store::Added::kStored));
  const v1::Report stored = Must(store->GetReport({IdMatch::Kind::kReport, "shop", HexIdOf(2)}));
  EXPECT_EQ(stored.stacks(0).frames(1).line(), 8);
  EXPECT_EQ(Must(store->GetIssue(IssueNamed(0xa1, "shop"), 0)).issue().reports(), 1);
}

TEST_F(SqliteTest, DamagedRowsGiveAnError) {
  for (const char* damage :
       {"UPDATE nodes SET outer_node = id", "DELETE FROM nodes", "DELETE FROM codes",
        "DELETE FROM outlines", "UPDATE reports SET body = x'01ff'"}) {
    SCOPED_TRACE(damage);
    fs::remove(file_);
    const auto store = Must(OpenSqliteStore(file_));
    Must(store->Add(BatchOf({{1}})));
    ASSERT_TRUE(Connect()->RunScript(damage).ok());
    EXPECT_TRUE(absl::IsDataLoss(
        store->GetReport({IdMatch::Kind::kReport, "default", HexIdOf(1)}).status()));
  }
}

TEST_F(SqliteTest, MigrationsKeepTheDataAndRunOnceAllOrNone) {
  Must(Must(OpenSqliteStore(file_))->Add(BatchOf({{1}})));
  std::vector<std::string_view> scripts(Migrations().begin(), Migrations().end());
  scripts.emplace_back("CREATE TABLE counts AS SELECT count(*) AS n FROM reports");
  scripts.emplace_back("UPDATE no_such_table SET n = 0");
  EXPECT_FALSE(OpenMigrated(file_, scripts).ok());
  EXPECT_EQ(Integer("PRAGMA user_version"), Migrations().size());
  EXPECT_EQ(Integer("SELECT count(*) FROM sqlite_schema WHERE name = 'counts'"), 0);

  scripts.back() = "UPDATE counts SET n = n + 10";
  Must(OpenMigrated(file_, scripts));
  Must(OpenMigrated(file_, scripts));
  EXPECT_EQ(Integer("SELECT n FROM counts"), 11);
  EXPECT_EQ(Integer("PRAGMA user_version"), scripts.size());
}

TEST_F(SqliteTest, Version4KeepsTriageHistoryTokensAndState) {
  ASSERT_EQ(Must(OpenMigrated(file_, Migrations().first(3)))->RunScript(R"sql(
INSERT INTO issues VALUES (1, 1, x'ff000000000000a1', NULL, 1, 2, -5, CAST('2.0' AS BLOB), 0, 0, 0, x''),
                          (2, 1, x'00000000000000b2', 1, 1, 1, 0, x'', 0, 0, 0, x'');
INSERT INTO changes VALUES (1, 1, 7, 1, x'3200ff', x'6232');
INSERT INTO tokens VALUES (1, x'6800', x'63', 'gone', x'', 1);
INSERT INTO state VALUES (x'6e', x'7600');
)sql"),
            absl::OkStatus());
  const auto store = Must(OpenSqliteStore(file_));
  const v1::GetIssueResponse details = Must(store->GetIssue(IssueNamed(0xb2), 0));
  EXPECT_EQ(details.issue().status(), v1::Issue::STATUS_RESOLVED);
  EXPECT_EQ(details.issue().resolved_in_release(), "2.0");
  EXPECT_EQ(details.history(0).ShortDebugString(),
            R"(kind: KIND_RESOLVED time_unix_nanos: 7 release: "2\000\377" subject: "b2")");
  TriageState root, member;
  root.ParseFromString(Must(Connect()->String("SELECT triage FROM issues WHERE number = 1")));
  member.ParseFromString(Must(Connect()->String("SELECT triage FROM issues WHERE number = 2")));
  EXPECT_EQ(root.resolved_unix_nanos(), -5);
  EXPECT_FALSE(root.has_merged_into());
  EXPECT_EQ(member.merged_into(), 0xff000000000000a1);
  const stored::Token token = Must(Records<stored::Token>(*store).Get({"h\0", 2}));
  EXPECT_TRUE(token.is_revoked() && token.cookie_hash() == "c" && token.hash().size() == 2);
  EXPECT_EQ(Must(GetSetting(*store, "n")), std::string("v\0", 2));
}

TEST_F(SqliteTest, ANewerDatabaseIsRefusedUntouched) {
  Must(OpenSqliteStore(file_));
  ASSERT_TRUE(Connect()->RunScript("PRAGMA user_version = 999").ok());
  ExpectRefusedUntouched("schema version 999");
}

TEST_F(SqliteTest, ANewerDatabaseKeepsTheLogThatItsDaemonLeft) {
  auto newer = Must(OpenMigrated(file_, Migrations()));
  ASSERT_TRUE(newer->RunScript("PRAGMA user_version = 999").ok());
  newer->SetCheckpointOnClose(false);
  newer.reset();
  ASSERT_EQ(Files().size(), 2);
  ExpectRefusedUntouched("upgrade Treefall");
}

TEST_F(SqliteTest, AnotherProgramsFileIsRefusedUntouched) {
  ASSERT_TRUE(Connect()->RunScript("CREATE TABLE recipes (name)").ok());
  ExpectRefusedUntouched("another program's database");
  std::ofstream(file_) << std::string(200, 'x');
  ExpectRefusedUntouched("not a database");
}

TEST_F(SqliteTest, AChangeIsKeptExactlyIfItWasAcknowledged) {
  ASSERT_TRUE(Connect()->RunScript("CREATE TABLE kept (n)").ok());
  Writer connection(Connect(), nullptr);
  GroupCommit writer(connection, {.queue_bytes = 4});
  std::atomic<int64_t> acknowledged = 0;
  std::vector<std::jthread> senders(8);
  std::latch start(std::ssize(senders));
  for (int sender = 0; sender < std::ssize(senders); ++sender) {
    senders[sender] = std::jthread([&, sender] {
      start.arrive_and_wait();
      for (int n = 20 * sender; n < 20 * sender + 20; ++n) {
        const bool fails = n % 19 == 0;
        const absl::Status status = writer.Write(1 + n % 2, [&](Connection& to) {
          const absl::Status inserted = to.Run("INSERT INTO kept VALUES (?)", {n});
          return fails ? absl::InternalError("it fails") : inserted;
        });
        EXPECT_FALSE(fails && status.ok());
        if (status.ok()) acknowledged += n;
      }
    });
  }
  senders.clear();
  EXPECT_GT(acknowledged, 0);
  EXPECT_EQ(Integer("SELECT sum(n) FROM kept"), acknowledged);
}

TEST(PackingTest, RoundTripsAndGrowsNothingByMoreThanAByte) {
  std::string noise;
  while (noise.size() < 1000) noise.push_back(static_cast<char>(IdOfContent(noise)));
  const std::string repetitive(1000, 'x');
  for (const std::string& bytes : {std::string(), noise, repetitive}) {
    EXPECT_LE(Pack(bytes).size(), bytes.size() + 1);
    EXPECT_EQ(Must(Unpack(Pack(bytes))), bytes);
  }
  EXPECT_LT(Pack(repetitive).size(), 100);
  EXPECT_FALSE(Unpack(Pack(repetitive).substr(0, 12)).ok());
  EXPECT_FALSE(Unpack("").ok());
}

}  // namespace
}  // namespace treefall::sqlite
