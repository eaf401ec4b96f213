// Runs the store contract on a real cluster, and tests races between daemons that share it.
#include <gmock/gmock.h>

#include <atomic>
#include <latch>
#include <thread>

#include "absl/strings/str_cat.h"
#include "storage/clickhouse/db/schema.h"
#include "storage/clickhouse/retention/counts_writer.h"
#include "storage/clickhouse/retention/eviction.h"
#include "storage/clickhouse/write/triage.h"
#include "storage/model/cancellation.h"
#include "storage/sqlite/archive.h"
#include "storage/sqlite/sqlite_store.h"
#include "tests/storage/scratch_database.h"
#include "tests/storage/store_contract.h"

namespace treefall::clickhouse {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

INSTANTIATE_TEST_SUITE_P(ClickHouse, StoreContract, testing::Values(OpenCluster),
                         [](const auto&) { return "InACluster"; });

class DaemonsTest : public testing::Test {
 protected:
  void SetUp() override { ASSERT_EQ(Migrate(cluster_, Migrations()), absl::OkStatus()); }

  // Runs `work` for both stores at once.
  void Race(const std::function<void(Store&)>& work) {
    std::latch start(2);
    const auto run = [&](Store* store) {
      start.arrive_and_wait();
      work(*store);
    };
    const std::jthread first(run, a_.get()), second(run, b_.get());
  }

  void Sweep(int64_t hours) {
    SweepResult swept;
    ASSERT_EQ(a_->Sweep({0, 0}, hours * kHourNanos, swept), absl::OkStatus());
  }

  uint64_t Counted(Facet::Kind by) { return Must(b_->Count({}, {by})).reports; }
  uint64_t Rows(const std::string& table) {
    return Must(cluster_.QueryNumber("SELECT count() FROM " + cluster_.Table(table) +
                                     " WHERE project != 0"));
  }

  ScratchFolder folder_;
  std::unique_ptr<Store> a_ = Must(OpenCluster(folder_.path())),
                         b_ = Must(OpenCluster(folder_.path()));
  Database db_{OptionsFor(folder_.path())};
  Cluster& cluster_ = db_.cluster;
};

TEST_F(DaemonsTest, ABatchThatTwoDaemonsStoreAtOnceIsCountedOnceWithOneEvent) {
  constexpr int kBatches = 15, kInBatch = 10;
  const std::string cursor = Must(a_->IssueEventsAfter("")).cursor;
  for (int batch = 0; batch < kBatches; ++batch) {
    std::vector<Sample> samples;
    for (int i = 1; i <= kInBatch; ++i) samples.push_back({batch * kInBatch + i, i, {batch + 1UL}});
    Race([&](Store& store) { Must(store.Add(BatchOf(samples, "shop"))); });
    ASSERT_EQ(Counted(Facet::Kind::kIssue), (batch + 1) * kInBatch);
  }
  for (const int hours : {0, 2}) {
    EXPECT_EQ(Must(b_->ListReports({}, {1000})).reports_size(), kBatches * kInBatch);
    Sweep(hours);
    for (const auto by :
         {Facet::Kind::kIssue, Facet::Kind::kHost, Facet::Kind::kHour, Facet::Kind::kTag}) {
      EXPECT_EQ(Counted(by), kBatches * kInBatch);
    }
  }
  EXPECT_EQ(Rows("reports"), 2 * kBatches * kInBatch);
  EXPECT_EQ(Must(b_->IssueEventsAfter(cursor)).events.size(), kBatches);
  EXPECT_EQ(Must(a_->ListProjects()).back().number, Must(b_->ListProjects()).back().number);
}

TEST_F(DaemonsTest, TheLateInsertOfADaemonThatDiedIsNotCounted) {
  Must(a_->Add(BatchOf({{1}, {2}})));
  Sweep(0);
  const std::string columns =
      "project, hour, pattern, id, owner, time, received, is_gone, deployment, size, host, origin, "
      "type,"
      " shape_leaves, shapes, messages, are_first, text, tag_names, tag_values, codes, body";
  ASSERT_EQ(cluster_.Run(absl::StrCat("INSERT INTO ", cluster_.Table("reports_in"), " (arrival, ",
                                      columns, ") SELECT arrival + 10, ", columns, " FROM ",
                                      cluster_.Table("reports")),
                         false),
            absl::OkStatus());
  ASSERT_EQ(Rows("reports"), 8);
  Sweep(2);
  EXPECT_EQ(Counted(Facet::Kind::kRelease), 2);
  EXPECT_EQ(Must(b_->ListReports({}, {10})).reports_size(), 2);
}

TEST_F(DaemonsTest, BothSeeARegressionAndItIsOneChange) {
  Must(a_->Add(BatchOf({{1, 100}})));
  Must(b_->UpdateIssues({IssueNamed(0xa1)}, SetIssueStatus(v1::Issue::STATUS_RESOLVED), 500));
  const std::string cursor = Must(a_->IssueEventsAfter("")).cursor;
  std::atomic<int> number = 1;
  Race([&](Store& store) { Must(store.Add(BatchOf({{++number, 600}}))); });
  const v1::GetIssueResponse details = Must(a_->GetIssue(IssueNamed(0xa1), 0));
  EXPECT_EQ(details.issue().status(), v1::Issue::STATUS_REGRESSED);
  EXPECT_EQ(details.history_size(), 2);
  EXPECT_EQ(Must(b_->IssueEventsAfter(cursor)).events.size(), 1);
}

TEST_F(DaemonsTest, TwoDaemonsThatTakeAnIssueOverAtOnceLoseNothing) {
  Must(a_->Add(BatchOf({{1, 100, {0xe}}})));
  Must(b_->UpdateIssues({IssueNamed(0xe)}, SetIssueStatus(v1::Issue::STATUS_RESOLVED), 500));
  const std::string cursor = Must(a_->IssueEventsAfter("")).cursor;
  std::atomic<int> number = 1;
  for (const uint64_t key : {1, 2}) {
    Race([&](Store& store) {
      Must(store.Add(
          BatchOf({{.number = ++number, .time = 600, .issues = {key}, .earlier_ids = {0xe}}})));
    });
  }
  const v1::GetIssueResponse details = Must(a_->GetIssue(IssueNamed(0xe), 0));
  EXPECT_EQ(details.issue().status(), v1::Issue::STATUS_REGRESSED);
  EXPECT_EQ(details.issue().reports(), 3);
  EXPECT_EQ(details.history_size(), 3);
  EXPECT_EQ(Must(b_->GetIssue(IssueNamed(2), 0)).issue().reports(), 2);
  EXPECT_EQ(Must(b_->IssueEventsAfter(cursor)).events.size(), 1);
}

TEST_F(DaemonsTest, AMoveThatStopsAfterItsInsertLosesAndDoublesNothing) {
  Must(a_->Add(BatchOf({{1}, {2}, {3}})));
  Sweep(0);
  const ContentId from = RecordOf({1}).pattern->id;
  const std::vector<ReportMove> moves = {MoveOf({.number = 2, .issues = {1}, .split_from = 0xa1})};
  for (const bool stops : {true, false}) {
    {
      const CancellationScope scope([&] {
        const CancellationScope shield = CancellationScope::Shield();
        return stops && Rows("reports") > 6;
      });
      EXPECT_EQ(b_->MoveReports("default", from, moves, DescribeSample, 0).ok(), !stops);
    }
    EXPECT_THAT(Must(a_->Add(BatchOf({{2}}))), ElementsAre(Store::Added::kDuplicate));
    EXPECT_EQ(Must(a_->ListReports({}, {10})).reports_size(), 3);
    EXPECT_EQ(Counted(Facet::Kind::kHost), 3);
  }
  Sweep(2);
  EXPECT_EQ(Must(a_->GetIssue(IssueNamed(1), 0)).issue().reports(), 1);
  EXPECT_EQ(Must(a_->ListReports({}, {10})).reports_size(), 3);
}

TEST_F(DaemonsTest, TwoDaemonsThatMoveTheSameReportsCountThemOnce) {
  Must(a_->Add(BatchOf({{1}, {2}, {3}})));
  Sweep(0);
  const std::vector<ReportMove> moves = {MoveOf({.number = 2, .issues = {1}, .split_from = 0xa1})};
  Race([&](Store& store) {
    Must(store.MoveReports("default", RecordOf({1}).pattern->id, moves, DescribeSample, 0));
  });
  EXPECT_EQ(Must(a_->ListReports({}, {10})).reports_size(), 3);
  EXPECT_EQ(Counted(Facet::Kind::kHost), 3);
  EXPECT_EQ(Must(a_->GetIssue(IssueNamed(1), 0)).issue().reports(), 1);
}

TEST_F(DaemonsTest, AnImportKeepsKeysPartsAndServices) {
  const std::filesystem::path file = folder_.path() / "treefall.db";
  const auto source = Must(OpenSqliteStore(file));
  const auto revision = [&] {
    return Must(Must(sqlite::Archive::Open(file, DescribeSample))->Revision());
  };
  const Sample first{.number = 1, .time = 1, .issues = {0xe}, .service = "billing"};
  Must(source->Add(BatchOf({first,
                            {.number = 2, .time = 2, .issues = {1}, .earlier_ids = {0xe}},
                            {.number = 3, .time = 3, .issues = {2}, .earlier_ids = {0xe}}})));
  const std::string before = revision();
  Must(source->ReplacePatterns("default", {Regrouped(first, {.issues = {1}})}, 5,
                               ReprocessCause::kRules));
  EXPECT_NE(revision(), before);

  const auto archive = Must(sqlite::Archive::Open(file, DescribeSample));
  const auto copy = Must(ClickHouseStore::Open(OptionsFor(folder_.path())));
  ASSERT_EQ(copy->importer().ImportProject(Must(archive->Project({"default", 1}))),
            absl::OkStatus());
  int64_t arrival = 0;
  Must(copy->importer().ImportReports(Must(archive->ReportsAfter(arrival)).at(0)));
  const auto seen_in = [](Store& store) {
    Must(store.Add(BatchOf({{.number = 4, .time = 4, .issues = {3}, .earlier_ids = {0xe}}})));
    std::string text;
    for (const uint64_t id : {0xe, 1, 2, 3})
      text += Must(store.GetIssue(IssueNamed(id), 0)).DebugString();
    for (const StoredPattern& each : Must(store.ListPatterns("default", 0xe, 0)))
      text += each.service;
    return text;
  };
  EXPECT_EQ(seen_in(*b_), seen_in(*source));
}

TEST_F(DaemonsTest, AnEventThatASlowerDaemonWritesAgainIsDeliveredOnce) {
  const std::string start = Must(a_->IssueEventsAfter("")).cursor;
  Must(a_->Add(BatchOf({{1}})));
  const IssueEventPage first = Must(a_->IssueEventsAfter(start));
  ASSERT_EQ(first.events.size(), 1);
  ASSERT_EQ(FactTable(cluster_).Change([](Draft& draft) {
    const Project project(draft, "default");
    IssueEventFact again = *project.Find<IssueEventFact>(0xa1);
    again.set_order(NextStamp());
    draft.Put(project.key(), 0xa1, again);
  }),
            absl::OkStatus());
  Must(a_->Add(BatchOf({{2, 10, {0xb2}}})));
  for (Store* store : {a_.get(), b_.get()}) {
    const IssueEventPage second = Must(store->IssueEventsAfter(first.cursor));
    ASSERT_EQ(second.events.size(), 1);
    EXPECT_EQ(second.events[0].issue, IssueIdText(0xb2));
  }
}

TEST_F(DaemonsTest, AnUploadThatComesAgainDuringASweepStays) {
  v1::UploadRequest request;
  request.set_release("1.0");
  request.add_files()->set_path("app.js");
  for (const bool comes_again : {true, false}) {
    ASSERT_EQ(a_->AddUploads("default", request), absl::OkStatus());
    const View view = Must(db_.FreshView());
    ASSERT_EQ(comes_again ? b_->AddUploads("default", request) : absl::OkStatus(),
              absl::OkStatus());
    EXPECT_EQ(Must(RemoveStaleUploads(view, db_.facts, "", INT64_MAX, UINT64_MAX)).empty(),
              comes_again);
    EXPECT_EQ(
        Must(db_.facts.Fresh())->All<FileFact>(Project(view.catalog(), "default").key()).size(),
        comes_again ? 1 : 0);
  }
}

TEST_F(DaemonsTest, ACancelledSweepPublishesNoCounts) {
  Must(a_->Add(BatchOf({{1}})));
  CountsWriter counter(db_);
  {
    const CancellationScope scope([] { return true; });
    EXPECT_TRUE(absl::IsCancelled(counter.RecordRemoval(5)));
  }
  EXPECT_FALSE(Must(db_.facts.Fresh())->Get<CountsFact>().has_removed_until());
}

TEST_F(DaemonsTest, IssuesMergedIntoEachOtherAreOneAndCanBeUnmerged) {
  Must(a_->Add(BatchOf({{1, 10, {0xa}}, {2, 20, {0xb}}})));
  const Snapshot before = Must(db_.facts.Fresh());
  for (const auto& [issue, root] : {std::pair(0xa, 0xb), {0xb, 0xa}}) {
    Draft draft(before);
    IssueFacts facts(draft, "default", 30);
    facts.graph().MergeInto(issue, root);
    facts.Save();
    Must(db_.facts.Commit(draft));
  }
  const auto sizes = [&] {
    std::vector<uint64_t> reports;
    const auto list = Must(b_->ListIssues({}, {}, {10}, 0));
    for (const v1::Issue& issue : list.issues()) reports.push_back(issue.reports());
    return reports;
  };
  EXPECT_THAT(sizes(), ElementsAre(2));
  Must(a_->UpdateIssues({IssueNamed(0xb)}, UnmergeIssues(), 40));
  EXPECT_THAT(sizes(), ElementsAre(1, 1));
}

TEST_F(DaemonsTest, TokensAndSettingsOfVersion1ApplyUntilTheyAreWrittenAgain) {
  stored::Token token;
  token.set_hash("hash");
  stored::Setting setting;
  setting.set_value("old");
  const auto write_as_version_1 = [&](Draft& draft) {
    draft.Put(kGlobal, IdOfContent("hash"), token);
    draft.Put(kGlobal, IdOfContent("name"), setting);
  };
  const auto token_after_restart = [&] {
    a_ = Must(OpenCluster(folder_.path()));
    return Must(Records<stored::Token>(*b_).List()).at(0);
  };
  ASSERT_EQ(FactTable(cluster_).Change(write_as_version_1), absl::OkStatus());
  EXPECT_FALSE(token_after_restart().is_revoked());
  EXPECT_EQ(Must(GetSetting(*b_, "name")), "old");

  token.set_is_revoked(true);
  ASSERT_EQ(Records<stored::Token>(*a_).Put("hash", token), absl::OkStatus());
  ASSERT_EQ(PutSetting(*a_, "name", "new"), absl::OkStatus());
  EXPECT_TRUE(token_after_restart().is_revoked());
  EXPECT_EQ(Must(GetSetting(*b_, "name")), "new");
}

TEST_F(DaemonsTest, OneLeadsEachJobAndAnotherTakesOver) {
  const auto pause = [] { std::this_thread::sleep_for(std::chrono::milliseconds(20)); };
  while (a_->IsLeader("job") + b_->IsLeader("job") == 0) pause();
  if (b_->IsLeader("job")) std::swap(a_, b_);
  while (!b_->IsLeader("another")) pause();
  EXPECT_FALSE(b_->IsLeader("job"));
  a_.reset();
  while (!b_->IsLeader("job")) pause();
}

TEST_F(DaemonsTest, CountsAreSummedIntoFewBatches) {
  for (int hours = 0; hours < 9; ++hours) {
    Must(b_->Add(BatchOf(
        {{.number = hours + 1, .time = hours * kHourNanos, .host = std::to_string(hours % 2)}})));
    Sweep(hours);
    ASSERT_EQ(Counted(Facet::Kind::kHost), hours + 1);
  }
  EXPECT_EQ(Must(b_->Count({}, {Facet::Kind::kHour})).by_value.size(), 9);
  EXPECT_LT(Must(FactTable(cluster_).Fresh())->Get<CountsFact>().batches_size(), 6);
}

TEST_F(DaemonsTest, ADeletedProjectLeavesNoRow) {
  Must(a_->Add(BatchOf({{1}}, "shop")));
  Sweep(0);
  ASSERT_EQ(b_->DeleteProject("shop"), absl::OkStatus());
  for (const char* table : {"reports", "blobs", "facts", "counts"})
    EXPECT_EQ(Rows(table), 0) << table;
  // The other daemon has not seen the deletion yet.
  EXPECT_THAT(Must(a_->Add(BatchOf({{1}}, "shop"))), ElementsAre(Store::Added::kStored));
  EXPECT_EQ(Must(b_->GetReport(IssueNamed(0xa1, "shop"))).stacks(0).frames_size(), 2);
}

TEST_F(DaemonsTest, AMigrationRunsOnEveryNodeAndAnOlderDaemonThenRefuses) {
  Must(a_->Add(BatchOf({{1}})));
  std::vector<Migration> migrations(Migrations().begin(), Migrations().end());
  migrations.push_back(
      {"CREATE TABLE IF NOT EXISTS $db.more (n UInt64) ENGINE = $engine(more, MergeTree) ORDER BY "
       "n"});
  Race([&](Store&) {
    Cluster other(OptionsFor(folder_.path()));
    EXPECT_EQ(Migrate(other, migrations), absl::OkStatus());
  });
  for (auto& node : cluster_.nodes())
    EXPECT_EQ(cluster_.RunOnNode(node, "SELECT n FROM " + cluster_.Table("more")),
              absl::OkStatus());
  EXPECT_EQ(Counted(Facet::Kind::kIssue), 1);
  EXPECT_THAT(OpenCluster(folder_.path()).status().ToString(), HasSubstr("upgrade Treefall"));
}

}  // namespace
}  // namespace treefall::clickhouse
