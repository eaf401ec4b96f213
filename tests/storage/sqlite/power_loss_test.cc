// Checks that the SQLite store keeps every acknowledged report through simulated power losses.
#include <gtest/gtest.h>

#include <thread>

#include "storage/sqlite/sqlite_store.h"
#include "tests/storage/sample_records.h"
#include "tests/storage/scratch.h"
#include "tests/storage/volatile_disk.h"

namespace treefall {
namespace {

namespace fs = std::filesystem;

constexpr int kSenders = 3;
constexpr int kBatches = 40;
constexpr int kBatchSize = 5;

// A copy of the disk after one power loss, and the reports that had been acknowledged by then.
struct Outage {
  fs::path folder;
  std::vector<int> acknowledged;
};

// Senders add reports while a sweep removes another project's reports and shrinks the file.
std::vector<Outage> SimulateOutages(const fs::path& folder, bool ignores_syncs) {
  std::mutex mutex;
  std::mt19937 random;  // NOLINT(bugprone-random-generator-seed): a test must repeat.
  std::vector<int> acknowledged;
  std::vector<Outage> outages;
  VolatileDisk disk;
  disk.ignores_syncs = ignores_syncs;
  disk.before_change = [&] {
    const std::lock_guard lock(mutex);
    if (random() % 100 != 0) return;
    outages.push_back({folder / std::to_string(outages.size()), acknowledged});
    disk.LosePower(outages.back().folder, random);
  };
  const auto store = Must(OpenSqliteStore(folder / "treefall.db"));
  const auto send = [&](int sender) {
    for (int batch = 0; batch < kBatches; ++batch) {
      std::vector<Sample> samples(kBatchSize);
      for (int i = 0; i < kBatchSize; ++i) {
        samples[i] = {.number = (sender * kBatches + batch) * kBatchSize + i,
                      .stacks = {{sender, batch}},
                      .received = Retention::kDayNanos * (sender == 0 ? 1 : 1000)};
      }
      Must(store->Add(BatchOf(samples, sender == 0 ? "old" : "default")));
      SweepResult result;
      if (sender == 0 && batch % 4 == 0) {
        EXPECT_EQ(store->Sweep({}, Retention::kDayNanos * (200 + batch), result), absl::OkStatus());
      }
      const std::lock_guard lock(mutex);
      if (sender > 0)
        for (const Sample& sample : samples) acknowledged.push_back(sample.number);
    }
  };
  std::vector<std::jthread> senders(kSenders);
  for (int sender = 0; sender < kSenders; ++sender) senders[sender] = std::jthread(send, sender);
  senders.clear();
  disk.before_change = nullptr;
  return outages;
}

// Checks that the store opens, has every acknowledged report, and has counts that match its
// reports.
testing::AssertionResult Survives(const Outage& outage) {
  const auto store = OpenSqliteStore(outage.folder / "treefall.db");
  if (!store.ok()) return testing::AssertionFailure() << store.status();
  for (const int number : outage.acknowledged) {
    const auto report = (*store)->GetReport({IdMatch::Kind::kReport, "default", HexIdOf(number)});
    if (!report.ok()) return testing::AssertionFailure() << report.status();
  }
  const auto listed = (*store)->ListReports({"default"}, {1000});
  const auto counted = (*store)->Count({"default"}, {Facet::Kind::kHost});
  if (listed.ok() && counted.ok() && std::cmp_equal(listed->reports_size(), counted->reports) &&
      counted->reports % kBatchSize == 0) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << "the counts are not those of whole batches";
}

TEST(PowerLossTest, NothingThatWasAcknowledgedIsMissing) {
  const ScratchFolder folder;
  const std::vector<Outage> outages = SimulateOutages(folder.path(), /*ignores_syncs=*/false);
  ASSERT_GT(outages.size(), 20);
  for (const Outage& outage : outages) EXPECT_TRUE(Survives(outage)) << outage.folder;
}

TEST(PowerLossTest, TheCheckFailsIfSyncsAreIgnored) {
  const ScratchFolder folder;
  const std::vector<Outage> outages = SimulateOutages(folder.path(), /*ignores_syncs=*/true);
  EXPECT_TRUE(std::ranges::any_of(outages, [](const Outage& outage) { return !Survives(outage); }));
}

}  // namespace
}  // namespace treefall
