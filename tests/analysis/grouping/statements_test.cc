#include "analysis/grouping/statements.h"

#include <gtest/gtest.h>

#include "analysis/grouping/key_parts.h"
#include "tests/analysis/graph/messages.h"

namespace treefall {
namespace {

StatementIndex Index(const std::string& text) {
  v1::Source source;
  source.set_text(text);
  return StatementIndex(source);
}

uint64_t HashAt(const std::string& text, int line = 1) {
  return Index(text).StatementAt(line).value().hash;
}

std::string TextAt(const std::string& text, int line = 1) {
  return std::string(Index(text).StatementAt(line).value().text);
}

TEST(StatementIndexTest, IsStableAcrossShiftedLinesLayoutAndComments) {
  const uint64_t hash = HashAt("x = f(a, b)\n");
  EXPECT_EQ(HashAt("import os\n\nif y:\n\tx=f( a,b )  # Why.\r\nz = 1", 4), hash);
  for (const int line : {2, 3, 4, 5}) {
    EXPECT_EQ(HashAt("# A\nx = f(\n  a,  # B\n  b,\n)\n", line), hash);
    EXPECT_EQ(TextAt("# A\nx = f(\n  a,  # B\n  b,\n)\n", line), "x = f(a, b)");
  }
}

TEST(StatementIndexTest, IsStableAcrossFormattingAndMasking) {
  const std::pair<const char*, const char*> cases[] = {
      {R"(f('it\'s'))", R"(f("it's"))"},
      {R"(f(u'a b'))", "f(\n'a '\n'''b'''\n)"},
      {R"(f"{d['k']}")", R"(f'{d["k"]}')"},
      {"return a + b", "return (\n  a\n  + b\n)"},
      {"x = a + \\\n b", "x = (a + b)"},
      {"assert a, 'b'", "assert (\na\n), (\n'b'\n)"},
      {"with a as b, c as d:", "with (\n a as b,\n c as d,\n):"},
      {"x = 0XFF", "x = 0xff"},
      {"login(password='****')", "login(password='*********')"},
      {"key = '''**\n***\n*'''", "key = '''****'''"},
  };
  for (const auto& [one, other] : cases) EXPECT_EQ(HashAt(one), HashAt(other)) << one;
}

TEST(StatementIndexTest, TellsStatementsApart) {
  const std::pair<const char*, const char*> cases[] = {
      {"f(a, b)", "f(a, c)"},   {"del a", "dela"},       {"f('a')", "f(a)"},
      {"f('a')", "f('b')"},     {"a * b", "a ** b"},     {"x = (a + b) * c", "x = a + b * c"},
      {"f((a, b))", "f(a, b)"}, {"return ()", "return"}, {"f('a', 'b')", "f('ab')"},
  };
  for (const auto& [one, other] : cases) EXPECT_NE(HashAt(one), HashAt(other)) << one;
}

TEST(StatementIndexTest, FollowsLongStringsAndTheSourcesOwnLineEnds) {
  EXPECT_EQ(TextAt("a = '''\n\n'''\nb\n", 3), "a = '''  '''");
  const StatementIndex cached(FromText<v1::Source>(R"(text: "ab" line_ends: [1, 2])"));
  EXPECT_EQ(cached.StatementAt(2).value().hash, HashAt("b"));
}

TEST(StatementIndexTest, DecoratorsArePartOfTheirDefinition) {
  for (const int line : {1, 2, 3}) {
    EXPECT_EQ(TextAt("@a\n@b(1)\nasync def f():\n  pass\n", line), "@a @b(1) async def f():");
  }
}

TEST(StatementIndexTest, KnowsTheClassAndTheWithAroundAStatement) {
  const StatementIndex index = Index(R"(class Cart:
    def total(self):
        with lock:
            if a:
                b()
            def later():
                c()
        d()
e()
)");
  EXPECT_EQ(index.StatementAt(5).value().class_name, "Cart");
  EXPECT_EQ(index.StatementAt(9).value().class_name, "");
  EXPECT_EQ(index.WithAt(3).value().text, "with lock:");
  EXPECT_EQ(index.WithAt(5).value().text, "with lock:");
  EXPECT_EQ(index.WithAt(7).value().text, "c()");
  EXPECT_EQ(index.WithAt(8).value().text, "d()");
}

TEST(StatementIndexTest, TextThatIsNotPythonIsReadByTheLine) {
  for (const std::string start : {"a ( b", "it's (", "''' a", "a ) b", "@"}) {
    EXPECT_EQ(TextAt(start + "\n  total  of items\nmore\n", 2), "total of items") << start;
  }
  const StatementIndex index = Index("{{ a.b }} # c\n{{a . b}}#c\n{{ a.b }} # d\n \n");
  EXPECT_EQ(index.LineAt(1).value().hash, index.LineAt(2).value().hash);
  EXPECT_NE(index.LineAt(1).value().hash, index.LineAt(3).value().hash);
  for (const int line : {-1, 0, 4, 5}) EXPECT_FALSE(index.StatementAt(line)) << line;
}

TEST(StatementIndexTest, ALongStatementIsShownShortAndHashedWhole) {
  const std::string start = "f('" + std::string(1000, 'x');
  EXPECT_EQ(TextAt(start + "')").size(), kMaxKeyTextBytes);
  EXPECT_NE(HashAt(start + "')"), HashAt(start + "y')"));
}

}  // namespace
}  // namespace treefall
