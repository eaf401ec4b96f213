#include "daemon/service/ingest/pipeline.h"

#include <gmock/gmock.h>

#include "common/text/unicode.h"
#include "daemon/service/query/queries.h"
#include "storage/sqlite/sqlite_store.h"
#include "tests/analysis/graph/messages.h"
#include "tests/storage/sample_records.h"
#include "tests/storage/scratch.h"

namespace treefall {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

constexpr auto kStored = v1::IngestResult::OUTCOME_STORED;
constexpr auto kDuplicate = v1::IngestResult::OUTCOME_DUPLICATE;
constexpr auto kInvalid = v1::IngestResult::OUTCOME_INVALID;
constexpr auto kNeedsSource = v1::IngestResult::OUTCOME_NEEDS_SOURCE;

v1::Source SourceOf(const std::string& text) {
  v1::Source source;
  source.set_text(text);
  source.set_hash(SourceHash(source));
  return source;
}

// A request with one code, numbered 1, in `source` if that is given.
v1::IngestRequest RequestWith(const v1::Source& source = {}) {
  auto request = FromText<v1::IngestRequest>(R"(batches {
      origin { host: "web-1" runtime_name: "cpython" runtime_version: "3.10.0" }
      codes { number: 1 file: "cart.py" function: "total" module: "cart" in_app: true } })");
  request.mutable_batches(0)->mutable_codes(0)->set_source(source.hash());
  return request;
}

void AddStack(v1::Report& report, const std::vector<int>& lines) {
  v1::RawFrames& raw = *report.add_stacks()->mutable_raw();
  for (const int line : lines) {
    raw.add_codes(1);
    raw.add_offsets(2 * line);
    raw.add_lines(line);
  }
}

v1::Report& AddReport(v1::IngestRequest& request, int number, const std::vector<int>& lines = {1}) {
  static const auto sample = FromText<v1::Report>(R"(
      exceptions { type: "KeyError" module: "builtins" message: "'sku-12345'" stack: 0 }
      threads { id: 123456 name: "MainThread" crashed: true } pid: 123456 mechanism: "capture")");
  v1::Report& report = *request.mutable_batches(0)->add_reports() = sample;
  report.set_id(absl::HexStringToBytes(HexIdOf(number)));
  report.set_time_unix_nanos(1'700'000'000'000'000'000 + number);
  AddStack(report, lines);
  return report;
}

class PipelineTest : public testing::Test {
 protected:
  // Returns the outcomes, and keeps the whole response in `response_`.
  std::vector<int> Send(v1::IngestRequest request) {
    response_ = Must(pipeline_.Ingest(request));
    std::vector<int> outcomes;
    for (const v1::IngestResult& result : response_.results()) outcomes.push_back(result.outcome());
    return outcomes;
  }

  absl::StatusOr<v1::GetReportResponse> Find(const std::string& id, const char* project = "") {
    v1::GetReportRequest request;
    request.set_id(id);
    request.set_project(project);
    return queries_.GetReport(request);
  }

  v1::Report Get(int number) { return Must(Find(HexIdOf(number))).report(); }
  v1::ListIssuesResponse Issues() { return Must(queries_.ListIssues({})); }

  ScratchFolder folder_;
  const std::filesystem::path file_ = folder_.path() / "treefall.db";
  std::unique_ptr<Store> store_ = Must(OpenSqliteStore(file_));
  LoadingCache text_cache_{size_t{1} << 20};
  Metrics metrics_;
  Pipeline pipeline_{*store_, text_cache_, metrics_, {}};
  Queries queries_{*store_, text_cache_};
  v1::IngestResponse response_;
};

TEST_F(PipelineTest, AsksForEachSourceOnceAndTakesItWithoutReports) {
  const v1::Source source = SourceOf("cart[sku]\n");
  v1::IngestRequest request = RequestWith(source);
  AddReport(request, 1);
  AddReport(request, 2, {});
  AddReport(request, 3);
  AddReport(request, 4).mutable_exceptions(0)->set_cause(9);
  EXPECT_THAT(Send(request), ElementsAre(kNeedsSource, kStored, kNeedsSource, kInvalid));
  EXPECT_THAT(response_.missing_sources(), ElementsAre(source.hash()));

  v1::IngestRequest texts;
  *texts.add_sources() = source;
  texts.mutable_sources(0)->set_text("another text");
  EXPECT_THAT(Send(texts), IsEmpty());
  EXPECT_EQ(Send(request)[0], kNeedsSource);

  *texts.add_sources() = source;
  EXPECT_THAT(Send(texts), IsEmpty());
  EXPECT_THAT(Send(request), ElementsAre(kStored, kDuplicate, kStored, kInvalid));
  EXPECT_THAT(response_.missing_sources(), IsEmpty());
  EXPECT_EQ(Get(1).sources(0).text(), source.text());

  request.set_project("shop");
  EXPECT_EQ(Send(request)[0], kNeedsSource);
}

TEST_F(PipelineTest, OneStatementIsOneIssueAcrossReleasesAndForms) {
  int number = 0;
  for (const auto& [text, line] : {std::pair("cart[sku]\n", 1), {"\nx = 1\ncart[ sku ]\n", 3}}) {
    const v1::Source source = SourceOf(text);
    v1::IngestRequest request = RequestWith(source);
    *request.add_sources() = source;
    AddReport(request, ++number, {line});
    EXPECT_THAT(Send(request), ElementsAre(kStored));
  }
  // A report that a query returned can be sent again, with its frames already decoded.
  v1::IngestRequest again = RequestWith();
  v1::Report& copy = *again.mutable_batches(0)->add_reports() = Get(2);
  copy.set_id(absl::HexStringToBytes(HexIdOf(3)));
  copy.mutable_origin()->set_host("web-2");
  EXPECT_THAT(Send(again), ElementsAre(kStored));

  ASSERT_EQ(Issues().issues_size(), 1);
  EXPECT_EQ(Issues().issues(0).reports(), 3);
  EXPECT_EQ(Issues().issues(0).line(), 3);
  EXPECT_EQ(Get(3).origin().host(), "web-2");
  EXPECT_EQ(Get(3).issues_size(), 1);
  EXPECT_EQ(Get(3).sources_size(), 1);
  EXPECT_EQ(Get(3).stacks(0).frames(0).function(), "total");
}

TEST_F(PipelineTest, CodeNumbersAreLocalToABatch) {
  v1::IngestRequest request = RequestWith();
  AddReport(request, 1);
  v1::IngestRequest other = RequestWith();
  other.mutable_batches(0)->mutable_codes(0)->set_function("tax");
  AddReport(other, 2);
  *request.add_batches() = other.batches(0);
  EXPECT_THAT(Send(request), ElementsAre(kStored, kStored));
  EXPECT_EQ(Get(1).stacks(0).frames(0).function(), "total");
  EXPECT_EQ(Get(2).stacks(0).frames(0).function(), "tax");
}

TEST_F(PipelineTest, AFailedCommitIsUnavailableAndAResendStoresEverything) {
  const v1::Source source = SourceOf("cart[sku]\n");
  v1::IngestRequest request = RequestWith(source);
  AddReport(request, 1);
  v1::IngestRequest with_text = request;
  *with_text.add_sources() = source;
  absl::Status failure;
  {
    v1::IngestRequest taken = with_text;
    const ScopedFullDisk full;
    failure = pipeline_.Ingest(taken).status();
  }
  EXPECT_TRUE(absl::IsUnavailable(failure)) << failure;
  EXPECT_THAT(Send(request), ElementsAre(kNeedsSource));
  EXPECT_THAT(Send(with_text), ElementsAre(kStored));
  EXPECT_EQ(Get(1).stacks(0).frames(0).file(), "cart.py");
  EXPECT_EQ(Get(1).sources_size(), 1);
}

TEST_F(PipelineTest, AGroupOfTenThousandArrivesWholeAndCountsOnceInEachIssue) {
  v1::IngestRequest request = RequestWith();
  v1::Report& report = AddReport(request, 1);
  for (int member = 1; member <= 10'000; ++member) {
    report.mutable_exceptions(0)->add_children(member);
    v1::Exception& leaf = *report.add_exceptions();
    leaf.set_type("OSError");
    leaf.set_message(std::to_string(member));
    leaf.set_stack(member);
    AddStack(report, {member, 1 + member % 3});
  }
  EXPECT_THAT(Send(request), ElementsAre(kStored));
  const v1::Report stored = Get(1);
  ASSERT_EQ(stored.exceptions_size(), 10'001);
  EXPECT_EQ(stored.exceptions(1).message(), "1");
  EXPECT_EQ(stored.stacks(10'000).frames(0).line(), 10'000);
  const v1::ListIssuesResponse list = Issues();
  EXPECT_EQ(list.issues_size(), 3);
  for (const v1::Issue& issue : list.issues()) EXPECT_EQ(issue.reports(), 1);
}

TEST_F(PipelineTest, ListsShortenAMessageBetweenCharactersAndTheReportKeepsIt) {
  std::string message;
  while (message.size() < 3 * kMaxListedTextBytes) message += "語";
  v1::IngestRequest request = RequestWith();
  AddReport(request, 1).mutable_exceptions(0)->set_message(message);
  Send(request);
  EXPECT_THAT(Issues().issues(0).message(), testing::EndsWith("語..."));
  EXPECT_LE(Must(queries_.ListReports({})).reports(0).message().size(), kMaxListedTextBytes);
  EXPECT_EQ(Get(1).exceptions(0).message(), message);
}

TEST_F(PipelineTest, AReportWithNoTimeGetsTheTimeOfArrival) {
  v1::IngestRequest request = RequestWith();
  AddReport(request, 1).clear_time_unix_nanos();
  Send(request);
  EXPECT_GT(Get(1).time_unix_nanos(), 0);
  EXPECT_EQ(Get(1).time_unix_nanos(), Get(1).received_unix_nanos());
}

TEST_F(PipelineTest, ARepeatedFailureTakesAtMost250BytesOnDisk) {
  constexpr int kReports = 20'000;
  v1::IngestRequest request = RequestWith();
  for (int number = 1; number <= kReports; ++number) {
    v1::Report& report = AddReport(request, number, std::vector(21, 5));
    report.mutable_exceptions(0)->set_message(absl::StrFormat("'sku-%d'", number));
  }
  Send(request);
  store_.reset();
  EXPECT_LE(std::filesystem::file_size(file_) / kReports, 250);
}

TEST_F(PipelineTest, AcceptsIdPrefixesAndUuids) {
  v1::IngestRequest request = RequestWith();
  AddReport(request, 0xa1);
  AddReport(request, 0xa2);
  Send(request);
  const auto error = [&](const std::string& id) { return Find(id).status().ToString(); };
  const std::string issue = Issues().issues(0).id();
  EXPECT_EQ(error(" 00000000-0000-0000-0000-0000000000A1\n"), "OK");
  EXPECT_EQ(Must(Find(issue.substr(0, 9))).report().id(), Get(0xa2).id());
  EXPECT_THAT(error("0000000000"), HasSubstr("INVALID_ARGUMENT: the id 0000000000 is ambiguous"));
  EXPECT_THAT(error(HexIdOf(7)), HasSubstr("NOT_FOUND"));
  EXPECT_THAT(error("\x1b[2J\xff"), HasSubstr(R"(INVALID_ARGUMENT: '\x1b[2J\xff' is no id)"));
  EXPECT_THAT(error(""), HasSubstr("is no id"));

  request.set_project("shop");
  AddReport(request, 0xa3).set_id(absl::HexStringToBytes(issue + issue));
  Send(request);
  EXPECT_THAT(error(HexIdOf(0xa1)), HasSubstr("name the project"));
  EXPECT_EQ(Must(Find(HexIdOf(0xa1), "shop")).report().project(), "shop");
  EXPECT_EQ(Must(Find(issue)).report().project(), "default");
}

TEST(AnalysisCacheTest, IsDroppedWhenFullAndSeparatesProjects) {
  AnalysisCache cache(10'000);
  const std::shared_ptr<ProjectCache> held = cache.ForProject("shop");
  held->codes.Insert(1, SharedRecord("first"), 5);
  EXPECT_NE(cache.ForProject("shop")->codes.Find(1), nullptr);
  EXPECT_EQ(cache.ForProject("mail")->codes.Find(1), nullptr);

  cache.ForProject("mail")->codes.Insert(2, SharedRecord("large"), 10'000);
  EXPECT_EQ(cache.ForProject("shop")->codes.Find(1), nullptr);
  EXPECT_EQ(held->codes.Find(1)->encoded, "first");
}

}  // namespace
}  // namespace treefall
