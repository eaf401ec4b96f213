#include "analysis/tree/leaf_report.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include "tests/analysis/graph/messages.h"
#include "tests/analysis/tree/reports.h"

namespace treefall {
namespace {

using ::testing::HasSubstr;

v1::Report Nested() {
  return FromText<v1::Report>(R"(
      id: "\x01" pid: 7
      enclosing { type: "Outer" stack: 0 }
      exceptions { type: "Group" stack: 1 children: [1, 2] locals { variables { name: "g" } } }
      exceptions { type: "First" }
      exceptions { type: "Inner" children: [1, 3] crossings { kind: KIND_TASK name: "inner" } }
      exceptions { type: "Second" stack: 2 cause: 4 locals { frame: 1 variables { name: "s" } }
                   crossings { kind: KIND_THREAD frame: 1 } }
      exceptions { type: "Cause" stack: 2 context: 3 }
      stacks { frames { function: "o" } }
      stacks { frames { function: "g" } }
      stacks { frames { function: "a" } frames { function: "b" } })");
}

TEST(LeafReportTest, RunsFromTheOutermostFrameAndKeepsCauses) {
  const absl::StatusOr<v1::Report> alone = LeafReport(Nested(), 2);
  ASSERT_TRUE(alone.ok()) << alone.status();
  EXPECT_EQ(alone->DebugString(), FromText<v1::Report>(R"(
      id: "\x01" pid: 7
      exceptions { type: "Second" stack: 1 cause: 1
                   locals { frame: 1 variables { name: "g" } }
                   locals { frame: 3 variables { name: "s" } }
                   crossings { kind: KIND_TASK frame: 2 name: "inner" }
                   crossings { kind: KIND_THREAD frame: 3 } }
      exceptions { type: "Cause" stack: 0 context: 0 }
      stacks { frames { function: "a" } frames { function: "b" } }
      stacks { frames { function: "o" } frames { function: "g" }
               frames { function: "a" } frames { function: "b" } })")
                                      .DebugString());
}

TEST(LeafReportTest, AMemberThatWasNeverRaisedHasItsGroupsFrames) {
  const absl::StatusOr<v1::Report> alone = LeafReport(Nested(), 1);
  ASSERT_TRUE(alone.ok()) << alone.status();
  EXPECT_EQ(alone->exceptions(0).type(), "First");
  EXPECT_EQ(alone->stacks(alone->exceptions(0).stack()).frames_size(), 2);
}

TEST(LeafReportTest, GivesTheRangeOfLeaves) {
  for (const uint32_t leaf : {0, 3}) {
    const absl::Status status = LeafReport(Nested(), leaf).status();
    EXPECT_TRUE(absl::IsInvalidArgument(status));
    EXPECT_THAT(status.message(), HasSubstr("its leaves are 1 to 2"));
  }
  EXPECT_THAT(LeafReport({}, 1).status().message(), HasSubstr("it has no exception"));
}

TEST(LeafReportTest, CutsAndCountsTheFramesOfVeryDeepGroups) {
  constexpr int kDepth = 50'000;
  v1::Report report;
  AddException(report, "Group", std::string(1000, 'g'));
  for (int i = 1; i < kDepth; ++i) report.add_exceptions()->set_stack(0);
  AddException(report, "Leaf", "z");
  for (int i = 0; i < kDepth; ++i) report.mutable_exceptions(i)->add_children(i + 1);
  const absl::StatusOr<v1::Report> alone = LeafReport(report, 1);
  ASSERT_TRUE(alone.ok()) << alone.status();
  const auto& frames = alone->stacks(0).frames();
  EXPECT_EQ(frames.size(), 100'001);
  EXPECT_EQ(frames.rbegin()->function(), "z");
  EXPECT_EQ(frames.rbegin()->omitted_before(), kDepth * 1000 - 100'000);
}

}  // namespace
}  // namespace treefall
