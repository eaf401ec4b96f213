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
constexpr int kInBatch = 5;

// The disk after one loss of power, and what had been acknowledged by then.
struct Outage {
  fs::path folder;
  std::vector<int> acknowledged;
};

// Senders add reports while a sweep removes those of another project and cuts the file.
std::vector<Outage> OutagesOfAStorm(const fs::path& folder, bool ignores_syncs) {
  std::mutex mutex;
  std::mt19937 dice;  // NOLINT(bugprone-random-generator-seed): a test must repeat.
  std::vector<int> acknowledged;
  std::vector<Outage> outages;
  VolatileDisk disk;
  disk.ignores_syncs = ignores_syncs;
  disk.before_change = [&] {
    const std::lock_guard lock(mutex);
    if (dice() % 100 != 0) return;
    outages.push_back({folder / std::to_string(outages.size()), acknowledged});
    disk.LosePower(outages.back().folder, dice);
  };
  const auto store = Must(OpenSqliteStore(folder / "treefall.db"));
  const auto send = [&](int sender) {
    for (int batch = 0; batch < kBatches; ++batch) {
      std::vector<Sample> samples(kInBatch);
      for (int i = 0; i < kInBatch; ++i) {
        samples[i] = {.number = (sender * kBatches + batch) * kInBatch + i,
                      .stacks = {{sender, batch}},
                      .received = Retention::kDayNanos * (sender == 0 ? 1 : 1000)};
      }
      Must(store->Add(BatchOf(samples, sender == 0 ? "old" : "default")));
      Swept swept;
      if (sender == 0 && batch % 4 == 0) {
        EXPECT_EQ(store->Sweep({}, Retention::kDayNanos * (200 + batch), swept), absl::OkStatus());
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

// Whether it opens, has whole all that was acknowledged, and counts what it has.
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
      counted->reports % kInBatch == 0) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << "the counts are not those of whole batches";
}

TEST(PowerLossTest, NothingThatWasAcknowledgedIsMissing) {
  const ScratchFolder folder;
  const std::vector<Outage> outages = OutagesOfAStorm(folder.path(), /*ignores_syncs=*/false);
  ASSERT_GT(outages.size(), 20);
  for (const Outage& outage : outages) EXPECT_TRUE(Survives(outage)) << outage.folder;
}

TEST(PowerLossTest, ItWouldNoticeIfNothingWereSynced) {
  const ScratchFolder folder;
  const std::vector<Outage> outages = OutagesOfAStorm(folder.path(), /*ignores_syncs=*/true);
  EXPECT_TRUE(std::ranges::any_of(outages, [](const Outage& outage) { return !Survives(outage); }));
}

}  // namespace
}  // namespace treefall
