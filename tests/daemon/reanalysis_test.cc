// What BuildPattern makes of a report when its analysis throws, fails, or finds the store down.
#include <gmock/gmock.h>

#include "daemon/service/ingest/record_builder.h"
#include "tests/analysis/graph/messages.h"
#include "tests/storage/scratch.h"

namespace treefall {
namespace {

// Every read of a source or a debug file has the result of `read`.
struct FailingSources : SourceStore {
  absl::StatusOr<std::vector<v1::Source>> GetSources(std::string_view,
                                                     const std::vector<std::string>&) override {
    return read();
  }
  absl::StatusOr<absl::flat_hash_map<ContentId, v1::Code>> GetCodes(
      std::string_view, const std::vector<ContentId>&) override {
    return read();
  }
  absl::StatusOr<int64_t> UploadsVersion(std::string_view, std::string_view) override { return 0; }
  absl::StatusOr<ReleaseUploads> GetUploads(std::string_view, std::string_view) override {
    return read();
  }
  absl::StatusOr<std::optional<v1::UploadedFile>> GetDebugFile(std::string_view,
                                                               std::string_view) override {
    return read();
  }

  std::function<absl::Status()> read;
};

class FailedAnalysisTest : public testing::TestWithParam<const char*> {
 protected:
  absl::StatusOr<BuiltPattern> Build(const std::string& frame = GetParam()) {
    const auto outline = [&] {
      return FromText<v1::Report>(R"(exceptions { type: "KeyError" stack: 0 } stacks { frames {)" +
                                  frame + "} }");
    };
    const auto no_code = [](ContentId) -> const v1::Code* { return nullptr; };
    return BuildPattern(1, project_, {}, outline, no_code, library_, *cache_.ForProject(project_));
  }

  const std::string project_ = "shop";
  FailingSources store_;
  LoadingCache texts_{1 << 20};
  AnalysisCache cache_{1 << 20};
  ProjectLibrary library_{project_, store_, texts_};
};

TEST_P(FailedAnalysisTest, AnExceptionOrDamagePostponesOnlyThePatternsThatMeetIt) {
  const std::function<absl::Status()> faults[] = {[]() -> absl::Status { throw std::bad_alloc(); },
                                                  [] { return absl::DataLossError(""); }};
  for (const auto& fault : faults) {
    store_.read = fault;
    for (int round = 0; round < 2; ++round) {
      const BuiltPattern pattern = Must(Build());
      EXPECT_TRUE(pattern.is_postponed);
      EXPECT_EQ(pattern.issues.at(0).type, "KeyError");
      EXPECT_EQ(pattern.stacks.at(0).nodes().size(), 1);
      EXPECT_FALSE(Must(Build(R"(file: "cart.rb" line: 3)")).is_postponed);
    }
  }
}

TEST_P(FailedAnalysisTest, AnOutageOfTheStoreFails) {
  store_.read = [] { return absl::UnavailableError(""); };
  EXPECT_TRUE(absl::IsUnavailable(Build().status()));
}

INSTANTIATE_TEST_SUITE_P(
    SymbolsMapsAndSources, FailedAnalysisTest,
    testing::Values(R"(address: 64 native { binary: "/srv/shop" build_id: "b1" })",
                    R"(language: "javascript" file: "app.js" line: 1 column: 1 debug_id: "d1")",
                    R"(language: "python" file: "cart.py" line: 1 in_app: true
                       source: "0123456789abcdef")"));

}  // namespace
}  // namespace treefall
