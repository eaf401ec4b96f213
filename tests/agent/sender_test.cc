// Tests the responses that a real daemon seldom gives. tests/e2e/test_delivery.py uses a real one.
#include "agent/courier/sender.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <set>

#include "agent/spool/segment.h"
#include "tests/agent/scratch_folder.h"

namespace treefall::courier {
namespace {

using spool::RecordKind;
using ::testing::ElementsAre;
using ::testing::IsEmpty;

// Stores reports by ingest.proto's rules. A report's id says how it is to be answered.
class FakeDaemon : public Uplink {
 public:
  CallResult Ingest(const v1::IngestRequest& sent, v1::IngestResponse* response) override {
    v1::IngestRequest request;
    EXPECT_TRUE(request.ParseFromString(sent.SerializeAsString()));
    if (failure) return {*failure, "no"};
    if (request.SerializeAsString().find("too large") != std::string::npos) {
      return {CallResult::Kind::kBadRequest, "too large"};
    }
    if (request.SerializeAsString().find("blocked") != std::string::npos) {
      return {CallResult::Kind::kBlocked, "a firewall"};
    }
    for (const v1::Source& source : request.sources()) sources.insert(source.hash());
    for (const v1::Loss& loss : request.losses()) lost = loss.total();
    for (const v1::Batch& batch : request.batches()) {
      for (const v1::Code& code : batch.codes()) {
        if (!code.source().empty() && !sources.contains(code.source())) {
          response->add_missing_sources(code.source());
        }
      }
      for (const v1::Report& report : batch.reports()) {
        response->add_results()->set_outcome(Answer(batch, report, *response));
      }
    }
    return {};
  }

  std::optional<CallResult::Kind> failure;
  bool takes_later = false;
  std::set<std::string> sources;
  std::map<std::string, v1::Batch> stored;
  uint64_t lost = 0;

 private:
  v1::IngestResult::Outcome Answer(const v1::Batch& batch, const v1::Report& report,
                                   const v1::IngestResponse& response) {
    if (!response.missing_sources().empty()) return v1::IngestResult::OUTCOME_NEEDS_SOURCE;
    if (report.id() == "invalid") return v1::IngestResult::OUTCOME_INVALID;
    if (report.id() == "later" && !takes_later) return v1::IngestResult::OUTCOME_UNSPECIFIED;
    stored[report.id()] = batch;
    return v1::IngestResult::OUTCOME_STORED;
  }
};

class SenderTest : public ::testing::Test {
 protected:
  // Returns the record's offset.
  uint64_t Append(RecordKind kind, const std::string& payload) {
    const uint64_t at = writer.end();
    const spool::Record record{kind, payload};
    EXPECT_TRUE(writer.Append({&record, 1}));
    return at;
  }

  uint64_t AppendReport(const std::string& id, uint32_t code = 0) {
    v1::Report report;
    report.set_id(id);
    if (code != 0) report.add_stacks()->mutable_raw()->add_codes(code);
    return Append(RecordKind::kReport, report.SerializeAsString());
  }

  // Returns the offset of the source's record.
  uint64_t AppendCode(uint32_t number, const std::string& text) {
    v1::Source source;
    source.set_hash("hash " + std::to_string(number));
    source.set_text(text);
    const uint64_t at = Append(RecordKind::kSource, source.SerializeAsString());
    v1::Code code;
    code.set_number(number);
    code.set_source(source.hash());
    Append(RecordKind::kCode, code.SerializeAsString());
    return at;
  }

  void Damage(uint64_t at) { Overwrite(spool::SegmentsOf(folder.path()).at(0), at, "X"); }

  CallResult Drain() {
    backlog.Scan();
    CallResult result;
    for (int calls = 0; result.ok() && (backlog.HasUndelivered() || sender.HasLosses()); ++calls) {
      if (calls == 1000) return {CallResult::Kind::kRetry, "it never ends"};
      result = sender.SendSome(backlog);
    }
    return result;
  }

  std::vector<std::string> Stored() const {
    std::vector<std::string> ids;
    ids.reserve(daemon.stored.size());
    for (const auto& [id, batch] : daemon.stored) ids.push_back(id);
    return ids;
  }

  ScratchFolder folder;
  spool::Control control = spool::Control::Open(folder.path()).value();
  spool::SegmentWriter writer = spool::SegmentWriter::Create(folder.path(), 1 << 16).value();
  Backlog backlog{folder.path()};
  FakeDaemon daemon;
  Sender sender{control, "shop", daemon};
};

TEST_F(SenderTest, KeepsAllUntilTheDaemonAnswers) {
  AppendReport("a");
  for (const auto kind : {CallResult::Kind::kRetry, CallResult::Kind::kBusy,
                          CallResult::Kind::kTokenRefused, CallResult::Kind::kBadRequest}) {
    daemon.failure = kind;
    EXPECT_FALSE(Drain().ok());
    backlog.Sweep(0);
    EXPECT_TRUE(spool::HasUndelivered(folder.path()));
  }
  daemon.failure.reset();
  EXPECT_TRUE(Drain().ok());
  EXPECT_THAT(Stored(), ElementsAre("a"));
  backlog.Sweep(0);
  EXPECT_THAT(spool::SegmentsOf(folder.path()), IsEmpty());
}

TEST_F(SenderTest, NoBadRecordBlocksThoseBehindItAndEachIsCounted) {
  AppendReport("a");
  AppendReport("invalid");
  AppendReport("b");
  Append(RecordKind::kReport, "\xff no protobuf");
  Append(RecordKind::kCode, "\xff no protobuf");
  Append(RecordKind{99}, "of a kind to come");
  AppendReport("c");
  AppendReport("too large");
  const uint64_t damaged = AppendReport("damaged");
  AppendReport("d");
  Damage(damaged);
  EXPECT_TRUE(Drain().ok());
  EXPECT_THAT(Stored(), ElementsAre("a", "b", "c", "d"));
  EXPECT_EQ(daemon.lost, 4U);
  EXPECT_EQ(writer.header().refused, 4U);
}

TEST_F(SenderTest, AReportWithNoFinalAnswerIsSentAgain) {
  AppendReport("later");
  AppendReport("z");
  EXPECT_FALSE(Drain().ok());
  daemon.takes_later = true;
  EXPECT_TRUE(Drain().ok());
  EXPECT_THAT(Stored(), ElementsAre("later", "z"));
}

TEST_F(SenderTest, AReportThatAProxyBlocksWaitsAndLetsTheOthersPass) {
  for (const char* id : {"a", "blocked", "b", "c", "d"}) AppendReport(id);
  for (int attempt = 0; attempt < 10; ++attempt) EXPECT_FALSE(Drain().ok());
  EXPECT_THAT(Stored(), ElementsAre("a", "b", "c", "d"));
  EXPECT_EQ(daemon.lost, 0U);
}

TEST_F(SenderTest, ANewFailureThatAProxyBlocksLetsRepeatsPass) {
  const spool::CounterRecord counter{.priority = spool::Priority::kNew};
  Append(RecordKind::kCounter, {reinterpret_cast<const char*>(&counter), sizeof counter});
  for (const char* id : {"blocked", "a", "b", "c"}) AppendReport(id);
  for (int attempt = 0; attempt < 10; ++attempt) EXPECT_FALSE(Drain().ok());
  EXPECT_THAT(Stored(), ElementsAre("a", "b", "c"));
}

TEST_F(SenderTest, ASourceThatIsDamagedOrTooLargeIsTheOnlyOneLeftOut) {
  AppendCode(1, "sound");
  AppendCode(2, "too large");
  Damage(AppendCode(3, "damaged"));
  for (const uint32_t code : {1, 2, 3}) AppendReport(std::to_string(code), code);
  EXPECT_TRUE(Drain().ok());
  EXPECT_THAT(Stored(), ElementsAre("1", "2", "3"));
  EXPECT_THAT(daemon.sources, ElementsAre("hash 1"));
  EXPECT_EQ(daemon.stored["1"].codes(0).source(), "hash 1");
}

TEST_F(SenderTest, AReportWhoseCodeIsLostSaysSo) {
  AppendReport("a", 7);
  EXPECT_TRUE(Drain().ok());
  EXPECT_EQ(daemon.stored["a"].codes(0).file(), "<damaged in the spool>");
}

TEST_F(SenderTest, ANewCourierFindsTheDefinitionsBeforeWhatWasDelivered) {
  v1::Origin origin;
  for (const char* release : {"1", "2"}) {
    origin.set_release(release);
    Append(RecordKind::kOrigin, origin.SerializeAsString());
    AppendCode(1, "text");
    AppendReport(release, 1);
  }
  EXPECT_TRUE(Drain().ok());
  AppendReport("3", 1);
  Backlog fresh(folder.path());
  fresh.Scan();
  EXPECT_TRUE(sender.SendSome(fresh).ok());
  EXPECT_EQ(daemon.stored["1"].origin().release(), "1");
  EXPECT_EQ(daemon.stored["3"].origin().release(), "2");
  EXPECT_EQ(daemon.stored["3"].reports_size(), 1);
  EXPECT_EQ(daemon.stored["3"].codes(0).source(), "hash 1");
}

}  // namespace
}  // namespace treefall::courier
