// The counting of repeats, at the moments that a test with real processes cannot choose.
#include <gtest/gtest.h>

#include <atomic>
#include <thread>

#include "agent/core/failure.h"
#include "agent/courier/report_batch.h"
#include "agent/spool/counters.h"
#include "agent/spool/summary.h"
#include "tests/agent/scratch_folder.h"

namespace treefall::spool {
namespace {

class RepeatsTest : public ::testing::Test {
 protected:
  // Appends a report with an open counter.
  CounterId Keep(uint64_t failure) {
    const CounterRecord counter{counters.Claim({failure, failure, failure}, 1).value(),
                                Priority::kNew};
    v1::Report report;
    report.set_id(std::to_string(failure));
    const std::string encoded = report.SerializeAsString();
    const Record records[] = {
        {RecordKind::kCounter, {reinterpret_cast<const char*>(&counter), sizeof counter}},
        {RecordKind::kReport, encoded}};
    EXPECT_TRUE(writer.Append(records));
    counters.Publish(counter.id);
    return counter.id;
  }

  // Returns the first report that a new courier sends. Without an outcome, the courier then dies.
  v1::Report Send(std::optional<v1::IngestResult::Outcome> outcome = std::nullopt) {
    courier::Backlog backlog(folder.path());
    backlog.Scan();
    courier::NativeSymbolizer names;
    courier::ReportBatch batch(backlog, 1, names);
    v1::IngestRequest request;
    EXPECT_TRUE(request.ParseFromString(batch.request().SerializeAsString()));
    if (outcome) {
      v1::IngestResponse response;
      response.add_results()->set_outcome(*outcome);
      lost += batch.ApplyResponse(response).lost;
    }
    return request.batches(0).reports(0);
  }

  ScratchFolder folder;
  Counters counters = Counters::OpenOrCreate(folder.path(), 0).value();
  SegmentWriter writer = SegmentWriter::Create(folder.path(), 1 << 16).value();
  uint64_t lost = 0;
};

TEST_F(RepeatsTest, EverySendOfAReportHasTheSameCount) {
  const CounterId id = Keep(1);
  for (int time = 1; time <= 5; ++time) EXPECT_TRUE(counters.Increment(id, time));
  EXPECT_EQ(Summarize(folder.path()).value().reports, 1U);
  EXPECT_EQ(Summarize(folder.path()).value().repeats, 5U);
  EXPECT_EQ(Send().repeats(), 5U);
  EXPECT_FALSE(counters.Increment(id, 6));
  const v1::Report again = Send(v1::IngestResult::OUTCOME_DUPLICATE);
  EXPECT_EQ(again.repeats(), 5U);
  EXPECT_EQ(again.last_repeat_unix_nanos(), 5);
  EXPECT_EQ(Summarize(folder.path()).value().reports, 0U);
  EXPECT_EQ(Summarize(folder.path()).value().repeats, 0U);
  EXPECT_FALSE(Summarize(folder.path() + "/absent"));
}

TEST_F(RepeatsTest, TheRepeatsOfARefusedOrVanishedReportAreCountedAsLost) {
  counters.Increment(Keep(1), 1);
  Send(v1::IngestResult::OUTCOME_INVALID);
  EXPECT_EQ(lost, 2U);
  counters.Increment(Keep(2), 1);
  EXPECT_EQ(courier::Backlog(folder.path()).RemoveLeftovers(), 0U);
  std::filesystem::remove(SegmentsOf(folder.path()).at(0));
  EXPECT_EQ(courier::Backlog(folder.path()).RemoveLeftovers(), 1U);
}

TEST_F(RepeatsTest, ACountKeepsItsSlotAmongMoreFailuresThanThereAreSlots) {
  const CounterId id = Keep(1);
  counters.Increment(id, 1);
  for (int other = 0; other < 500; ++other) Keep(Random64());
  EXPECT_EQ(counters.Read(id).repeats, 1U);
}

TEST_F(RepeatsTest, EachRepeatThatRacesWithTheCourierIsCountedOnceOrRefused) {
  for (uint64_t failure = 1; failure <= 20; ++failure) {
    const CounterId id = Keep(failure);
    std::atomic<uint64_t> counted = 0;
    const auto count = [&] {
      while (counters.Increment(id, 1)) ++counted;
    };
    uint64_t sent = 0;
    {
      const std::jthread first(count), second(count);
      while (counted == 0) std::this_thread::yield();
      sent = Send(v1::IngestResult::OUTCOME_STORED).repeats();
    }
    EXPECT_EQ(sent, counted);
  }
}

TEST(FailureTest, IgnoresWhatVariesAndTellsApartWhatMakesAnotherIssue) {
  const auto hash_with = [](auto edit) {
    v1::Report report;
    v1::Exception& exception = *report.add_exceptions();
    exception.set_type("Timeout");
    exception.set_message("order 17 timed out");
    edit(report, exception);
    return agent::Failure(report.SerializeAsString()).hash();
  };
  const uint64_t usual = hash_with([](auto&, auto&) {});
  EXPECT_EQ(usual, hash_with([](auto& report, auto& exception) {
              report.set_id("another");
              exception.set_message("order 90210 timed out");
            }));
  EXPECT_NE(usual, hash_with([](auto&, auto& exception) { exception.set_type("Refusal"); }));
  EXPECT_NE(usual, hash_with([](auto&, auto& exception) { exception.set_message("no stock"); }));
  EXPECT_NE(usual, hash_with([](auto& report, auto&) { report.add_fingerprint("own"); }));
  EXPECT_NE(usual,
            hash_with([](auto& report, auto&) { report.mutable_origin()->set_release("2"); }));
}

}  // namespace
}  // namespace treefall::spool
