#include "analysis/tree/joint_tree.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <limits>
#include <map>
#include <random>

#include "absl/strings/str_cat.h"
#include "tests/analysis/graph/messages.h"
#include "tests/analysis/tree/reports.h"

namespace treefall {
namespace {

using ::testing::ElementsAre;

constexpr int kMany = 100'000;

v1::Tree TreeOf(const std::vector<v1::Report>& reports) {
  JointTree tree;
  for (const v1::Report& report : reports) tree.Add(report);
  return tree.Finish();
}

// The count of each node, by the path that leads to it.
using Counts = std::map<std::string, uint64_t>;

std::string NameOf(const auto& frame) {
  return absl::StrCat("/", frame.file(), ":", frame.function(), ":",
                      frame.has_line() ? std::to_string(frame.line()) : "?");
}

Counts CountsOf(const v1::Tree& tree) {
  Counts counts;
  std::vector<std::string> paths;
  for (const v1::TreeNode& node : tree.nodes()) {
    paths.push_back((node.has_parent() ? paths.at(node.parent()) : "") +
                    (node.has_type() ? "/" + node.module() + "." + node.type() : NameOf(node)));
    EXPECT_TRUE(counts.emplace(paths.back(), node.count()).second) << "twice: " << paths.back();
  }
  return counts;
}

// A naive reference model: each path to a leaf adds to every node on that path.
// NOLINTNEXTLINE(misc-no-recursion)
void Model(const v1::Report& report, const v1::Exception& exception, int next_enclosing,
           std::vector<std::string> path, uint64_t weight, Counts& counts) {
  const auto step = [&](const std::string& name) {
    path.push_back((path.empty() ? "" : path.back()) + name);
  };
  if (exception.has_stack()) {
    for (const v1::Frame& frame : report.stacks(exception.stack()).frames()) step(NameOf(frame));
  }
  step("/" + exception.module() + "." + exception.type());
  if (next_enclosing <= report.enclosing_size()) {
    const bool last = next_enclosing == report.enclosing_size();
    return Model(report, last ? report.exceptions(0) : report.enclosing(next_enclosing),
                 next_enclosing + 1, path, weight, counts);
  }
  const bool leaf = exception.children().empty() && exception.children_omitted() == 0;
  for (const std::string& node : path) {
    counts[node] += weight * (leaf ? 1 : exception.children_omitted());
  }
  for (const uint32_t member : exception.children()) {
    Model(report, report.exceptions(member), next_enclosing, path, weight, counts);
  }
}

// A report whose stacks are too short to fold, and whose groups share members but have no cycles.
v1::Report RandomReport(std::mt19937& random) {
  v1::Report report;
  for (int i = 0; i < 4; ++i) {
    v1::Stack& stack = *report.add_stacks();
    for (auto frames = random() % 4; frames > 0; --frames) {
      v1::Frame& frame = *stack.add_frames();
      frame.set_file(random() % 4 == 0 ? "a.py" : "b.py");
      frame.set_function(random() % 4 == 0 ? "f" : "g");
      if (random() % 8 != 0) frame.set_line(static_cast<int>(random() % 2));
      frame.set_column(static_cast<int>(random() % 9));
    }
  }
  const auto fill = [&](v1::Exception& exception) {
    exception.set_type(random() % 2 == 0 ? "A" : "B");
    exception.set_module(random() % 5 == 0 ? "m" : "n");
    exception.set_message(std::to_string(random()));
    if (random() % 4 != 0) exception.set_stack(random() % 4);
  };
  for (auto groups = random() % 3; groups > 0; --groups) fill(*report.add_enclosing());
  const uint32_t size = 1 + random() % 9;
  for (uint32_t index = 0; index < size; ++index) {
    v1::Exception& exception = *report.add_exceptions();
    fill(exception);
    if (random() % 3 == 0) exception.set_cause(random() % size);
    if (random() % 9 == 0) exception.set_children_omitted(random() % 5);
    for (auto members = random() % 4; members > 0 && index + 1 < size; --members) {
      exception.add_children(index + 1 + random() % (size - index - 1));
    }
  }
  return report;
}

TEST(JointTreeTest, AgreesWithANaiveModel) {
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  for (int round = 0; round < 1000; ++round) {
    JointTree joint;
    Counts expected;
    uint64_t reports = 0;
    for (auto left = 1 + random() % 4; left > 0; --left) {
      const v1::Report report = RandomReport(random);
      const uint64_t weight = 1 + random() % 3;
      joint.Add(report, weight);
      reports += weight;
      Model(report, report.enclosing().empty() ? report.exceptions(0) : report.enclosing(0), 1, {},
            weight, expected);
    }
    const v1::Tree tree = joint.Finish();
    ASSERT_EQ(CountsOf(tree), expected) << "round " << round;
    ASSERT_EQ(tree.reports(), reports);
    std::map<int64_t, uint64_t> last_sibling;
    for (const v1::TreeNode& node : tree.nodes()) {
      const int64_t parent = node.has_parent() ? int64_t{node.parent()} : -1;
      uint64_t& before = last_sibling.try_emplace(parent, node.count()).first->second;
      ASSERT_GE(before, node.count());
      before = node.count();
    }
  }
}

// The nodes in order: a frame's letter, "(frames x turns)" where a recursion starts, "!" for an
// exception.
std::string Sketch(const v1::Tree& tree) {
  std::string sketch;
  for (const v1::TreeNode& node : tree.nodes()) {
    if (node.omitted_before() > 0) absl::StrAppend(&sketch, "(cut ", node.omitted_before(), ")");
    if (node.cycle_turns() > 0) {
      absl::StrAppend(&sketch, "(", node.cycle_frames(), "x", node.cycle_turns(), ")");
    }
    sketch += node.has_type() ? "!" : node.function();
  }
  return sketch;
}

std::string SketchOf(const std::vector<std::string>& stacks) {
  std::vector<v1::Report> reports(stacks.size());
  for (size_t i = 0; i < stacks.size(); ++i) AddException(reports[i], "E", stacks[i]);
  return Sketch(TreeOf(reports));
}

TEST(JointTreeTest, KeepsUpToThreeTurnsAsTheyAre) {
  EXPECT_EQ(SketchOf({"maaab"}), "maaab!");
  EXPECT_EQ(SketchOf({"mabababc"}), "mabababc!");
}

TEST(JointTreeTest, FoldsDirectAndMutualRecursion) {
  EXPECT_EQ(SketchOf({"maaaab"}), "m(1x4)ab!");
  EXPECT_EQ(SketchOf({"mabcabcabcabcabd"}), "m(3x4)abcabd!");
  EXPECT_EQ(SketchOf({"maaaaabcbcbcbc"}), "m(1x5)a(2x4)bc!");
}

TEST(JointTreeTest, EveryDepthSharesNodesOnceOneIsDeep) {
  EXPECT_EQ(SketchOf({"maab", "mab", "maaaaaaab", "maaab"}), "m(1x7)ab!");
  EXPECT_EQ(SketchOf({"mababc", "mabababababc", "mabc"}), "m(2x5)abc!");
}

TEST(JointTreeTest, CountsWhatTheAgentFoldedAndCut) {
  v1::Report report;
  AddException(report, "E", "maaaab");
  report.mutable_stacks(0)->mutable_frames(1)->set_repeats(20'000);
  report.mutable_stacks(0)->mutable_frames(3)->set_omitted_before(7);
  EXPECT_EQ(Sketch(TreeOf({report})), "m(1x20002)a(cut 7)(1x2)ab!");
}

TEST(JointTreeTest, MarksCrossingsWithoutTellingNodesApart) {
  const v1::Tree tree = TreeOf({FromText<v1::Report>(R"(
      exceptions { type: "Group" children: [1, 2, 3] }
      exceptions { type: "E" message: "x" stack: 0 crossings { kind: KIND_TASK name: "one" } }
      exceptions { type: "E" message: "y" stack: 0 crossings { kind: KIND_TASK name: "two" }
                   crossings { kind: KIND_THREAD frame: 1 } }
      exceptions { type: "F" crossings { kind: KIND_TASK name: "three" } }
      stacks { frames { function: "a" } frames { function: "b" } })")});
  ASSERT_EQ(Sketch(tree), "!ab!!");
  EXPECT_THAT(tree.nodes(1).tasks(), ElementsAre("one", "two"));
  EXPECT_EQ(tree.nodes(2).crossing(), v1::Crossing::KIND_THREAD);
  EXPECT_THAT(tree.nodes(3).messages(), ElementsAre("x", "y"));
  EXPECT_THAT(tree.nodes(4).tasks(), ElementsAre("three"));
}

TEST(JointTreeTest, BreaksCycles) {
  EXPECT_EQ(CountsOf(TreeOf({FromText<v1::Report>(R"(exceptions { type: "A" children: [0, 1, 2] }
                                                     exceptions { type: "B" children: 0 }
                                                     exceptions { type: "C" })")})),
            (Counts{{"/.A", 1}, {"/.A/.C", 1}}));
  EXPECT_EQ(CountsOf(TreeOf({FromText<v1::Report>(R"(exceptions { type: "A" children: 0 })")})),
            (Counts{{"/.A", 1}}));
}

TEST(JointTreeTest, AWideGroupIsAFewNodes) {
  v1::Report report;
  AddException(report, "Group", "mg");
  for (int i = 0; i < kMany; ++i) {
    const uint32_t member = AddException(report, i < 2 ? "Rare" : "Common", "ab");
    report.mutable_exceptions(0)->add_children(member);
    report.mutable_exceptions(member)->set_message(std::to_string(i));
  }
  const v1::Tree tree = TreeOf({report});
  ASSERT_EQ(Sketch(tree), "mg!ab!!");
  EXPECT_EQ(tree.nodes(5).count(), kMany - 2);
  EXPECT_TRUE(tree.nodes(5).more_messages());
  EXPECT_FALSE(tree.nodes(6).more_messages());
}

TEST(JointTreeTest, DeepNestingOverOneLongStackIsBounded) {
  v1::Report report;
  v1::Stack& stack = *report.add_stacks();
  for (int i = 0; i < 5000; ++i) stack.add_frames()->set_line(i);
  for (int i = 0; i < kMany; ++i) {
    report.add_exceptions()->set_stack(0);
    for (int twice = 0; twice < 2 && i + 1 < kMany; ++twice) {
      report.mutable_exceptions(i)->add_children(i + 1);
    }
  }
  const v1::Tree tree = TreeOf({report});
  EXPECT_LT(tree.nodes_size(), 4 * kMany);
  EXPECT_EQ(tree.nodes(0).count(), std::numeric_limits<uint64_t>::max());
  EXPECT_EQ(tree.nodes().rbegin()->omitted_before(), 5000);
}

TEST(JointTreeTest, ExponentiallyManyPathsAreBoundedAndStillCounted) {
  constexpr int kLevels = 50;
  v1::Report report;
  AddException(report, "Top");
  for (int level = 0; level < kLevels; ++level) {
    const uint32_t left = AddException(report, "Left");
    const uint32_t right = AddException(report, "Right");
    for (uint32_t group = level == 0 ? 0 : left - 2; group < left; ++group) {
      report.mutable_exceptions(group)->add_children(left);
      report.mutable_exceptions(group)->add_children(right);
    }
  }
  const v1::Tree tree = TreeOf({report});
  EXPECT_LT(tree.nodes_size(), 20'000);
  EXPECT_EQ(tree.nodes(0).count(), uint64_t{1} << kLevels);
}

}  // namespace
}  // namespace treefall
