#include "analysis/graph/leaves.h"

#include <gmock/gmock.h>

#include "tests/analysis/graph/messages.h"

namespace treefall {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;

v1::Report WithMembers(const std::vector<std::vector<uint32_t>>& members) {
  v1::Report report;
  for (const auto& children : members) {
    report.add_exceptions()->mutable_children()->Add(children.begin(), children.end());
  }
  return report;
}

TEST(LeavesTest, ComeInTheOrderOfATracebackAndOnceEach) {
  EXPECT_THAT(Leaves(WithMembers({})), IsEmpty());
  EXPECT_THAT(Leaves(WithMembers({{}})), ElementsAre(0));
  EXPECT_THAT(Leaves(WithMembers({{2, 1, 3}, {}, {4, 3}, {}, {}})), ElementsAre(4, 3, 1));
}

TEST(LeavesTest, SurviveCyclesAndIndexesOutOfRange) {
  EXPECT_THAT(Leaves(WithMembers({{1, 99}, {0, 1, 2}, {}})), ElementsAre(2));
  EXPECT_THAT(Leaves(WithMembers({{1}, {0}})), ElementsAre(0));
}

TEST(LeavesTest, DeepGroupsThatShareTheirMembersAreWalkedOnce) {
  constexpr uint32_t kDepth = 100'000;
  std::vector<std::vector<uint32_t>> members(kDepth + 1);
  for (uint32_t i = 0; i < kDepth; ++i) members[i] = {i + 1, i + 1};
  EXPECT_THAT(Leaves(WithMembers(members)), ElementsAre(kDepth));
}

TEST(LeavesTest, AMemberThatWasNeverRaisedHasTheStackOfTheNearestGroupThatWas) {
  const auto report = FromText<v1::Report>(R"(
      exceptions { stack: 0 children: [1, 2, 4] } exceptions {}
      exceptions { stack: 1 children: 3 } exceptions {} exceptions { stack: 2 })");
  EXPECT_THAT(RaisedLeaves(report),
              ElementsAre(RaisedLeaf{1, 0}, RaisedLeaf{3, 1}, RaisedLeaf{4, 2}));
}

TEST(TitleTest, IsTheFirstLeafsAndNeverACauses) {
  const auto report = FromText<v1::Report>(R"(
      exceptions { type: "ExceptionGroup" cause: 1 children: 2 } exceptions { type: "OSError" }
      exceptions { type: "KeyError" message: "'sku'" cause: 1 })");
  EXPECT_EQ(TitleOf(report).type, "KeyError");
  EXPECT_EQ(TitleOf(report).message, "'sku'");
  EXPECT_EQ(TitleOf(v1::Report()).type, "");
}

}  // namespace
}  // namespace treefall
