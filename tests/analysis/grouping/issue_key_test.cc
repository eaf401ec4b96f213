#include "analysis/grouping/issue_key.h"

#include <gtest/gtest.h>

#include "tests/analysis/graph/messages.h"

namespace treefall {
namespace {

constexpr KeyFrame kTotal{"/releases/41/shop/cart.py", "total", "shop.cart", true};

uint64_t KeyAt(const std::string& text, int line, KeyFrame frame = kTotal) {
  v1::Source source;
  source.set_text(text);
  const StatementIndex statements(source);
  frame.line = line;
  return StatementKey(frame, &statements);
}

TEST(StatementKeyTest, HoldsAcrossShiftedLinesLayoutAndComments) {
  const uint64_t key = KeyAt("x = f(a, b)\n", 1);
  EXPECT_EQ(KeyAt("import os\n\nif y:\n\tx=f( a,b )  # Why.\r\nz = 1", 4), key);
  for (const int line : {2, 3, 4}) EXPECT_EQ(KeyAt("# A\nx = f(\n  a,  # B\n  b)\n", line), key);
}

TEST(StatementKeyTest, TellsStatementsFunctionsAndModulesApart) {
  const uint64_t key = KeyAt("x = f(a, b)", 1);
  EXPECT_NE(KeyAt("x = f(a, c)", 1), key);
  EXPECT_NE(KeyAt("x = f(a, b)", 1, {kTotal.file, "tax", kTotal.module}), key);
  EXPECT_NE(KeyAt("x = f(a, b)", 1, {kTotal.file, kTotal.function, "shop.bill"}), key);
  EXPECT_EQ(KeyAt("x = f(a, b)", 1, {"/releases/42/shop/cart.py", "total", "shop.cart"}), key);
  EXPECT_NE(KeyAt("del a", 1), KeyAt("dela", 1));
}

TEST(StatementKeyTest, AScriptIsKnownByItsFilesName) {
  const uint64_t key = KeyAt("f()", 1, {"/41/app.py", "main", "__main__"});
  EXPECT_EQ(KeyAt("f()", 1, {"/42/app.py", "main", "__mp_main__"}), key);
  EXPECT_EQ(KeyAt("f()", 1, {"app.py", "main", "app"}), key);
  EXPECT_NE(KeyAt("f()", 1, {"/41/worker.py", "main", "__main__"}), key);
}

TEST(StatementKeyTest, FallsBackOnTheLineWhereThereIsNoStatement) {
  KeyFrame frame = kTotal;
  frame.line = 2;
  EXPECT_EQ(KeyAt("a\n# b\nc\n", 2), StatementKey(frame, nullptr));
  EXPECT_EQ(KeyAt("a\n", 2), StatementKey(frame, nullptr));
  EXPECT_NE(KeyAt("a\n", 3), StatementKey(frame, nullptr));
}

TEST(StatementIndexTest, FollowsLongStringsAndTheSourcesOwnLineEnds) {
  const StatementIndex strings(FromText<v1::Source>(R"(text: "a = '''\n\n'''\nb\n")"));
  ASSERT_TRUE(strings.HashAt(1));
  EXPECT_EQ(strings.HashAt(3), strings.HashAt(1));
  const StatementIndex cached(FromText<v1::Source>(R"(text: "ab" line_ends: [1, 2])"));
  ASSERT_TRUE(cached.HashAt(2));
  EXPECT_EQ(cached.HashAt(2), strings.HashAt(4));
}

TEST(KeyFrameTest, UsesOnlyPythonSourceThatIsWhatRan) {
  auto frame = FromText<v1::Frame>(R"(language: "python" source: "hash")");
  EXPECT_EQ(KeyFrameOf(frame).source, "hash");
  frame.set_language("native");
  EXPECT_EQ(KeyFrameOf(frame).source, "");
  const auto code = FromText<v1::Code>(R"(source: "hash" source_state: SOURCE_STATE_MISMATCHED)");
  EXPECT_EQ(KeyFrameOf(code, 1).source, "");
}

TEST(RaisingFrameTest, IsTheApplicationsInnermostElseTheInnermost) {
  std::vector<KeyFrame> stack = {
      {"a.py", "main", "a", true}, {"a.py", "load", "a", true}, {"json.py", "decode", "json"}};
  EXPECT_EQ(RaisingFrame(stack).function, "load");
  stack[0].in_app = stack[1].in_app = false;
  EXPECT_EQ(RaisingFrame(stack).function, "decode");
}

TEST(RaisingFrameTest, AComprehensionHasTheNameOfItsFunction) {
  const KeyFrame stack[] = {{"a.py", "load", "a", true, 3},
                            {"a.py", "<dictcomp>", "a", true, 4},
                            {"a.py", "<listcomp>", "a", true, 5}};
  EXPECT_EQ(RaisingFrame(stack).function, "load");
  EXPECT_EQ(RaisingFrame(stack).line, 5);
  EXPECT_EQ(RaisingFrame(std::span(stack).last(1)).function, "<listcomp>");
}

std::vector<uint64_t> Issues(const std::string& report, const char* project = "default") {
  const uint64_t statement_keys[] = {100, 200, 100};
  std::vector<uint64_t> ids;
  for (const Membership& member : IssuesOf(project, FromText<v1::Report>(report), statement_keys)) {
    ids.push_back(member.issue);
  }
  return ids;
}

constexpr char kKeyError[] = R"(exceptions { type: "KeyError" stack: 0 })";

TEST(IssuesOfTest, AReportIsOnceInTheIssueOfEachDistinctLeaf) {
  const std::vector<uint64_t> expected = {Issues(kKeyError)[0],
                                          Issues(R"(exceptions { type: "OSError" stack: 0 })")[0]};
  EXPECT_NE(expected[0], expected[1]);
  EXPECT_EQ(Issues(R"(
      exceptions { type: "ExceptionGroup" stack: 1 children: [1, 3, 4] }
      exceptions { type: "ExceptionGroup" children: 2 }
      exceptions { type: "KeyError" message: "a" stack: 0 }
      exceptions { type: "OSError" stack: 0 }
      exceptions { type: "KeyError" message: "b" stack: 2 })"),
            expected);
}

TEST(IssuesOfTest, StatementModuleAndProjectEachMakeAnotherIssue) {
  EXPECT_NE(Issues(R"(exceptions { type: "KeyError" stack: 1 })"), Issues(kKeyError));
  EXPECT_NE(Issues(R"(exceptions { type: "KeyError" module: "m" stack: 0 })"), Issues(kKeyError));
  EXPECT_NE(Issues(kKeyError, "shop"), Issues(kKeyError));
}

TEST(IssuesOfTest, AFingerprintReplacesTheKeysOfAllLeaves) {
  const std::string fingerprint = R"( fingerprint: ["ab", "c"])";
  const auto issues = Issues(kKeyError + fingerprint);
  EXPECT_EQ(Issues(R"(exceptions { children: [1, 2] } exceptions { type: "A" }
                      exceptions { type: "B" })" +
                   fingerprint),
            issues);
  EXPECT_NE(Issues(kKeyError), issues);
  EXPECT_NE(Issues(kKeyError + std::string(R"( fingerprint: ["a", "bc"])")), issues);
}

}  // namespace
}  // namespace treefall
