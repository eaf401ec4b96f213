#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>

#include "tests/fuzz/targets.h"

namespace treefall::fuzz {
namespace {

namespace fs = std::filesystem;

class FuzzCases : public testing::TestWithParam<size_t> {};

// The seeds, and each input that once found a fault.
TEST_P(FuzzCases, PassTheTargetsChecks) {
  const Target& target = Targets()[GetParam()];
  int cases = 0;
  for (const fs::path& path : fs::directory_iterator(fs::path(CASES) / target.name)) {
    SCOPED_TRACE(path);
    std::ifstream stream(path, std::ios::binary);
    target.RunLimited(std::string(std::istreambuf_iterator<char>(stream), {}));
    ++cases;
  }
  EXPECT_GT(cases, 0);
}

TEST(FuzzMemoryLimitDeathTest, StopsATargetThatANumberMakesAllocate) {
  GTEST_FLAG_SET(death_test_style, "threadsafe");
  const Target padding{"padding", [](std::string_view input) {
                         const std::vector<std::string> lines(std::stoi(std::string(input)));
                         EXPECT_EQ(lines.back(), "");
                       }};
  padding.RunLimited("1000");
  EXPECT_DEATH(padding.RunLimited("4800000"), "more memory than its limit");
}

INSTANTIATE_TEST_SUITE_P(Each, FuzzCases, testing::Range<size_t>(0, Targets().size()),
                         [](const auto& each) { return std::string(Targets()[each.param].name); });

}  // namespace
}  // namespace treefall::fuzz
