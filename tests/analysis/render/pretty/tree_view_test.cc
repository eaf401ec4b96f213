#include "analysis/render/pretty/tree_view.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <sstream>

#include "analysis/render/pretty/tree_rows.h"
#include "tests/analysis/graph/messages.h"

namespace treefall {
namespace {

using ::testing::EndsWith;
using ::testing::HasSubstr;
using ::testing::Pair;
using ::testing::UnorderedElementsAre;

TEST(TreeViewTest, DrawsCountsTasksAndEqualLeaves) {
  EXPECT_EQ(FormatTree(FromText<v1::Tree>(R"(reports: 1
      nodes { count: 10000 file: "/srv/app.py" function: "main" line: 8 in_app: true }
      nodes { count: 10000 parent: 0 type: "ExceptionGroup" }
      nodes { count: 9998 parent: 1 file: "/srv/app.py" function: "fetch" line: 4 in_app: true
              crossing: KIND_TASK tasks: ["one", "two"] }
      nodes { count: 9998 parent: 2 type: "TimeoutError" messages: "db" }
      nodes { count: 2 parent: 1 file: "/srv/app.py" function: "parse" line: 6 in_app: true
              crossing: KIND_THREAD cycle_frames: 1 cycle_turns: 40 }
      nodes { count: 2 parent: 4 type: "Error" module: "csv" messages: ["a\033", ""] })")),
            R"(10,000 exceptions on 2 paths in 1 report

main  app.py:8       count 10,000
ExceptionGroup
├─ fetch  app.py:4   count 9,998, tasks one, two
│  └─ TimeoutError: db  x 9,998
└─ parse  app.py:6   count 2, in a thread, recurses up to 40 times
   └─ csv.Error x 2
        a\x1b
        (no message)
)");
}

TEST(TreeViewTest, FoldsLibrariesAndWrappersButNotWhereItWasRaised) {
  const auto tree = FromText<v1::Tree>(R"(reports: 1
      nodes { count: 1 type: "Group" messages: "outer" }
      nodes { count: 1 parent: 0 type: "Group" messages: "inner" }
      nodes { count: 1 parent: 1 file: "app.py" function: "main" line: 1 in_app: true }
      nodes { count: 1 parent: 2 file: "/lib/json/a.py" module: "json.a" function: "a" }
      nodes { count: 1 parent: 3 file: "/lib/json/b.py" module: "json.b" function: "b" }
      nodes { count: 1 parent: 4 file: "/lib/json/c.py" module: "json.c" function: "c" }
      nodes { count: 1 parent: 5 type: "E" })");
  EXPECT_THAT(FormatTree(tree), EndsWith(R"(
··· 2 nested groups of one: outer › inner
main  app.py:1
··· 2 library frames in json
c  json/c.py
└─ E
)"));
  EXPECT_THAT(FormatTree(tree, {.all_frames = true}),
              HasSubstr("Group: inner\nmain  app.py:1\na  json/a.py\n"));
}

TEST(TreeViewTest, DeepForksFitTheTerminalAndLoseNoLeaf) {
  constexpr int kDepth = 200;
  v1::Tree tree;
  tree.set_reports(1);
  for (int depth = 0; depth < kDepth; ++depth) {
    v1::TreeNode& frame = *tree.add_nodes();
    frame.set_function("a_function_with_a_rather_long_name");
    frame.set_count(kDepth - depth);
    if (depth > 0) frame.set_parent(2 * depth - 2);
    v1::TreeNode& leaf = *tree.add_nodes();
    leaf.set_type("Leaf" + std::to_string(depth));
    leaf.set_count(1);
    leaf.set_parent(2 * depth);
  }
  for (const int width : {40, 80}) {
    const std::string text = FormatTree(tree, {.width = width});
    for (int depth = 0; depth < kDepth; ++depth) {
      ASSERT_THAT(text, HasSubstr("─ Leaf" + std::to_string(depth) + "\n"));
    }
    std::istringstream lines(text);
    for (std::string line; std::getline(lines, line);) {
      ASSERT_LE(TextLine(Style::kPlain, line).width(), width) << line;
    }
  }
}

TEST(ShortPathsTest, KeepsTheShortestUniqueSuffix) {
  const auto tree = FromText<v1::Tree>(R"(
      nodes { file: "/srv/41/shop/app.py" in_app: true }
      nodes { file: "/srv/42/shop/app.py" in_app: true }
      nodes { file: "/srv/42/shop/webapp.py" in_app: true }
      nodes { file: "/srv/42/shop/__init__.py" in_app: true }
      nodes { file: "/usr/lib/json/decoder.py" }
      nodes { file: "<string>" })");
  EXPECT_THAT(ShortPaths(tree),
              UnorderedElementsAre(Pair("/srv/41/shop/app.py", "41/shop/app.py"),
                                   Pair("/srv/42/shop/app.py", "42/shop/app.py"),
                                   Pair("/srv/42/shop/webapp.py", "webapp.py"),
                                   Pair("/srv/42/shop/__init__.py", "shop/__init__.py"),
                                   Pair("/usr/lib/json/decoder.py", "json/decoder.py"),
                                   Pair("<string>", "<string>")));
}

}  // namespace
}  // namespace treefall
