// Lazy parsing of a request must give the same results as parsing all of it with protobuf.
#include "daemon/service/ingest/encoded_batches.h"

#include <gmock/gmock.h>

#include <random>

#include "absl/strings/substitute.h"
#include "common/status_macros.h"
#include "daemon/service/ingest/pipeline.h"
#include "daemon/service/query/queries.h"
#include "storage/sqlite/sqlite_store.h"
#include "tests/analysis/graph/messages.h"
#include "tests/storage/sample_records.h"
#include "tests/storage/scratch.h"

namespace treefall {
namespace {

using namespace std::string_literals;
using testing::HasSubstr;

template <typename Message>
std::string Bytes(const std::string& text) {
  return FromText<Message>(text).SerializeAsString();
}

std::string EncodeField(int number, const std::string& bytes) {
  std::string field(1, static_cast<char>(number << 3 | 2));
  size_t size = bytes.size();
  for (; size >= 0x80; size >>= 7) field.push_back(static_cast<char>(size | 0x80));
  return field + static_cast<char>(size) + bytes;
}

std::string LocalsField(const std::string& bytes) {
  return EncodeField(v1::Exception::kLocalsFieldNumber, bytes);
}

std::string Locals(const std::string& text) { return LocalsField(Bytes<v1::Locals>(text)); }

std::string LocalOfSize(size_t size) {
  return Locals("variables { value: '" + std::string(size, 'x') + "' }");
}

constexpr char kTwoFrames[] = "raw { codes: [1, 1] offsets: [2, 4] lines: [1, 2] }";

std::string ReportOf(const std::string& fields, const std::string& stack = kTwoFrames) {
  return Bytes<v1::Report>("time_unix_nanos: 5 stacks { " + stack + "}") +
         EncodeField(v1::Report::kExceptionsFieldNumber,
                     Bytes<v1::Exception>("type: 'E' stack: 0") + fields);
}

std::string Sku() { return Locals("frame: 1 variables { name: 'sku' value: '7' } variables {}"); }

class EncodedBatchesTest : public testing::Test {
 protected:
  absl::StatusOr<v1::IngestResponse> SendEncoded(const std::string& bytes) {
    Admission::Reservation reservation(admission_);
    v1::IngestRequest request;
    TREEFALL_ASSIGN(const EncodedBatches split, EncodedBatches::Split(bytes, reservation, request));
    return pipeline_.Ingest(request, false, split);
  }

  // Appends a new id to the report. Protobuf keeps a field's last value, so it replaces any other.
  std::string RequestOf(const std::string& report, const std::vector<std::string>& codes) {
    std::string batch;
    for (const std::string& code : codes) batch += EncodeField(v1::Batch::kCodesFieldNumber, code);
    const std::string id =
        EncodeField(v1::Report::kIdFieldNumber, absl::HexStringToBytes(HexIdOf(++sent_)));
    batch += EncodeField(v1::Batch::kReportsFieldNumber, report + id);
    return EncodeField(v1::IngestRequest::kBatchesFieldNumber, batch);
  }

  // Returns the stored report, or the response that says why it was not stored.
  std::string Outcome(const v1::IngestResponse& response) {
    if (response.results(0).outcome() != v1::IngestResult::OUTCOME_STORED)
      return response.DebugString();
    v1::GetReportRequest request;
    request.set_id(HexIdOf(sent_));
    v1::Report report = Must(queries_.GetReport(request)).report();
    report.clear_id();
    report.clear_received_unix_nanos();
    return report.DebugString();
  }

  std::string OutcomeOfBothParsers(const std::string& report,
                                   const std::vector<std::string>& codes = {
                                       Bytes<v1::Code>("number: 1")}) {
    const absl::StatusOr<v1::IngestResponse> response = SendEncoded(RequestOf(report, codes));
    const std::string encoded = response.ok() ? Outcome(*response) : response.status().ToString();
    v1::IngestRequest whole;
    if (!whole.ParseFromString(RequestOf(report, codes))) {
      EXPECT_THAT(encoded, HasSubstr(" is no treefall.v1."));
    } else if (response.ok()) {
      EXPECT_EQ(encoded, Outcome(Must(pipeline_.Ingest(whole))));
    }
    return encoded;
  }

  ScratchFolder folder_;
  std::unique_ptr<Store> store_ = Must(OpenSqliteStore(folder_.path() / "treefall.db"));
  LoadingCache text_cache_{size_t{1} << 20};
  Metrics metrics_;
  Admission admission_{size_t{1} << 20, size_t{1} << 20, metrics_};
  Pipeline pipeline_{*store_, text_cache_, metrics_, {}};
  Queries queries_{*store_, text_cache_};
  int sent_ = 0;
};

TEST(ReportParserTest, LeavesSimpleLocalsEncoded) {
  const std::string report =
      ReportOf(Sku() + LocalOfSize(3) + Bytes<v1::Exception>("message: 'm'"));
  ReportParser parser(3);
  const v1::Report* parsed = parser.Parse({report, 0});
  ASSERT_NE(parsed, nullptr);
  EXPECT_EQ(parsed->exceptions(0).message(), "m");
  EXPECT_TRUE(parsed->exceptions(0).locals().empty());
  EXPECT_THAT(parser.locals(), testing::ElementsAre(Sku() + LocalOfSize(3)));
}

TEST_F(EncodedBatchesTest, LocalsKeepTheirOrderInAnyEncoding) {
  const std::string note = Bytes<v1::Exception>("notes: 'n'");
  const std::string frame_last =
      LocalsField(Bytes<v1::Locals>("variables { name: 'a' }") + "\x08\x01");
  const std::string unknown_field = LocalsField("\x78\x01");
  const std::string long_number = LocalsField("\x08\x81\x80\x80\x00"s);
  for (const std::string& more :
       {""s, LocalOfSize(1), note + LocalOfSize(1), frame_last, unknown_field, long_number}) {
    EXPECT_THAT(OutcomeOfBothParsers(ReportOf(Sku() + more + LocalOfSize(2))), HasSubstr("sku"));
    EXPECT_THAT(
        OutcomeOfBothParsers(ReportOf(more + Sku()) + ReportOf("") + ReportOf(LocalOfSize(2))),
        HasSubstr("sku"));
  }
}

TEST_F(EncodedBatchesTest, LocalsAreStillChecked) {
  constexpr size_t kMaxBytes = Limits().max_local_bytes + kTruncationMarkerBytes;
  EXPECT_THAT(OutcomeOfBothParsers(ReportOf(Sku() + LocalOfSize(kMaxBytes))), HasSubstr("sku"));
  EXPECT_THAT(OutcomeOfBothParsers(ReportOf(Sku() + LocalOfSize(kMaxBytes + 1))),
              HasSubstr("max-local-bytes"));
  EXPECT_THAT(OutcomeOfBothParsers(ReportOf(Locals("frame: 2") + Sku())),
              HasSubstr("frame 2 is out of range"));
  EXPECT_THAT(OutcomeOfBothParsers(ReportOf(Locals(""), "")), HasSubstr("frame 0 is out of range"));
  EXPECT_THAT(OutcomeOfBothParsers(ReportOf(Sku() + Bytes<v1::Exception>("stack: 1"))),
              HasSubstr("stack 1 is out of range"));
  // protozero accepts a six-byte length, and protobuf does not.
  EXPECT_THAT(OutcomeOfBothParsers(ReportOf(LocalsField("\x12\x80\x80\x80\x80\x80\x00"s))),
              HasSubstr("is no treefall.v1.Report"));
}

TEST_F(EncodedBatchesTest, LocalsFollowTheirFramePastInlinedOnes) {
  const std::string frames = "frames {} frames { native { inlined: true } } frames {}";
  EXPECT_THAT(OutcomeOfBothParsers(ReportOf(Locals("frame: 2"), frames)), HasSubstr("frame: 2"));
}

TEST_F(EncodedBatchesTest, AKnownCodeMayComeUnderAnyNumber) {
  const std::string cart = Bytes<v1::Code>("file: 'cart.py'"),
                    tax = Bytes<v1::Code>("file: 'tax.py'");
  const std::string one = "\x08\x01", two = "\x08\x02", report = ReportOf("");
  EXPECT_THAT(OutcomeOfBothParsers(report, {one + cart, two + tax}), HasSubstr("cart.py"));
  EXPECT_THAT(OutcomeOfBothParsers(report, {two + cart, one + tax}), HasSubstr("tax.py"));
  EXPECT_THAT(OutcomeOfBothParsers(report, {cart + one}), HasSubstr("cart.py"));
  EXPECT_THAT(OutcomeOfBothParsers(report, {one + cart + two, two + tax + one}),
              HasSubstr("tax.py"));
  EXPECT_THAT(OutcomeOfBothParsers(report, {cart, two + cart}), HasSubstr("has no code 1"));
  EXPECT_THAT(OutcomeOfBothParsers(report, {one + cart, tax + one}),
              HasSubstr("code 1 more than once"));
  EXPECT_THAT(OutcomeOfBothParsers(report, {one + Bytes<v1::Code>("source: 'short'")}),
              HasSubstr("hash has 5 bytes"));
  EXPECT_THAT(OutcomeOfBothParsers(report, {one + "\x12\x05"}), HasSubstr("INVALID_ARGUMENT"));
}

TEST_F(EncodedBatchesTest, EverySourceOfAKnownCodeIsAskedFor) {
  const std::string file(kSourceHashBytes, 'f'), original(kSourceHashBytes, 'o');
  const std::vector<std::string> codes = {
      Bytes<v1::Code>("number: 2 source: '" + file + "'"),
      Bytes<v1::Code>("number: 1 source: '" + file + "' lineage { text: '" + original + "' }")};
  for (int round = 0; round < 2; ++round) {
    const v1::IngestResponse response = Must(SendEncoded(RequestOf(ReportOf(""), codes)));
    EXPECT_THAT(response.missing_sources(), testing::ElementsAre(file, original));
  }
}

TEST(BatchCodesTest, AFullCacheTakesNoMoreCodes) {
  std::vector<std::string> codes;
  codes.reserve(1000);
  while (codes.size() < 1000) {
    codes.push_back(Bytes<v1::Code>(absl::Substitute("number: $0 file: '$0'", codes.size() + 1)));
  }
  const std::shared_ptr<ProjectCache> cache = AnalysisCache(10'000).ForProject("shop");
  v1::Batch batch;
  const BatchCodes read = Must(BatchCodes::Read(batch, {{codes.begin(), codes.end()}}, *cache));
  EXPECT_EQ(read.by_number().at(1).code->file(), "1");
  EXPECT_EQ(read.by_number().at(1000).code->file(), "1000");
  EXPECT_LT(*cache->bytes, 12'000);
}

TEST_F(EncodedBatchesTest, DamagedLocalsAreRefusedOrReadBack) {
  std::minstd_rand random;  // NOLINT(bugprone-random-generator-seed): each run is the same.
  for (int round = 0; round < 400; ++round) {
    std::string locals = Sku() + LocalOfSize(2) + Sku();
    locals[random() % locals.size()] =
        static_cast<char>(random() % 2 == 0 ? random() % 24 : random());
    SCOPED_TRACE(absl::BytesToHexString(locals));
    OutcomeOfBothParsers(ReportOf(locals));
  }
}

}  // namespace
}  // namespace treefall
