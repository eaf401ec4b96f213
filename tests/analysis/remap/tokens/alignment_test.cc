#include "analysis/remap/tokens/alignment.h"

#include <gtest/gtest.h>

#include <array>
#include <random>
#include <vector>

#include "absl/strings/str_cat.h"
#include "absl/strings/str_join.h"
#include "absl/strings/substitute.h"
#include "tests/analysis/remap/tokens/spans.h"

namespace treefall {
namespace {

constexpr double kAccepted = 0.75;

AlignedSpan Found(const Alignment& alignment, const TextSpan& span) {
  return alignment.Find(span).value_or(AlignedSpan{});
}

std::string Repeated(std::string_view text, int times) {
  std::string all;
  for (int done = 0; done < times; ++done) all += text;
  return all;
}

TEST(AlignmentTest, FindsTheWholeExpressionInATinyProgram) {
  const struct {
    const char *name, *source, *generated, *asked, *written;
  } kCases[] = {
      {"another keyword", "fn ratio(a, b):\n  give a / b\n",
       "import runtime\n\ndef ratio(a, b):\n    return a / b\n", "a / b", "a / b"},
      {"nothing but the expression", "1 / 0\n", "def main():\n    return 1 / 0\n", "1 / 0",
       "1 / 0"},
      {"lines joined", "t = (b.p,\n     1/0,\n     c.q)\n", "t = (b.p, 1/0, c.q)", "1/0", "1/0"},
      {"over two lines", "y = f(left,\n      right)\nz = 1\n", "y=f(left,right);z=1",
       "f(left,right)", "f(left,\n      right)"},
      {"words in boilerplate", "# pricing\nrule discount:\n    price / quantity\n",
       "import math\ndef discount(row):\n    return row['price'] / row['quantity']\n",
       "row['price'] / row['quantity']", "price / quantity"},
      {"words for signs", "set total to 10\nset count to 0\nshow total divided by count\n",
       "total = 10\ncount = 0\nprint(total / count)\n", "total / count", "total divided by count"},
      {"minified",
       "def ratio(price, count):\n    # Per item.\n    total = price * 2\n    return total / count",
       "def ratio(a,b):c=a*2;return c/b", "c/b", "total / count"},
      {"numbered names", "a = 1\nb = 0\nc = a / b\n", "v0 = 1\nv1 = 0\nv2 = v0 / v1\n", "v0 / v1",
       "a / b"},
      {"a wrapped call", "start()\nhour = int(found.group('hour'))\n",
       "_call(start)\nhour = _call(int, _call(found.group, 'hour'))\n",
       "_call(found.group, 'hour')", "found.group('hour')"},
      {"a wrapped call with no argument", "log.open(path)\nlog.flush()\nlog.close(now)\n",
       "_call(log.open, path)\n_call(log.flush)\n_call(log.close, now)\n", "_call(log.flush)",
       "log.flush()"},
      {"a string respelled", "gap = r'[%s]' % blank\n", "gap = '[%s]' % blank\n", "'[%s]' % blank",
       "r'[%s]' % blank"},
      {"brackets dropped", "y = (((a + b) * c + d) * e)\n", "y = ((a + b) * c + d) * e\n",
       "((a + b) * c + d) * e", "((a + b) * c + d) * e"},
      {"a template", "<h1>Hello</h1>\n<p>\n${user.missing}\n</p>\n",
       "user = context.get('user')\nwrite('<h1>Hello</h1>\\n<p>\\n')\nwrite(str(user.missing))\n"
       "write('\\n</p>\\n')\n",
       "str(user.missing)", "user.missing"},
  };
  for (const auto& [name, source, generated, asked, written] : kCases) {
    SCOPED_TRACE(name);
    const AlignedSpan found = Found(Alignment(generated, source), SpanOf(generated, asked));
    EXPECT_EQ(found.span, SpanOf(source, written));
    EXPECT_GE(found.confidence, kAccepted);
  }
}

TEST(AlignmentTest, ReturnsTheOriginalNameOfARenamedWord) {
  constexpr std::string_view kGenerated = "function total(t){return t.items[0].price}";
  const Alignment alignment(kGenerated,
                            "function total(order) {\n  return order.items[0].price;\n}");
  EXPECT_EQ(Found(alignment, SpanOf(kGenerated, "t.items")).name, "order");
  EXPECT_EQ(Found(alignment, SpanOf(kGenerated, "0")).name, std::nullopt);
}

TEST(AlignmentTest, CountsEqualLines) {
  const Alignment alignment(Repeated("step();n=call(f,n)\n", 5), Repeated("n = f(n)\n\n", 5));
  for (int line = 1; line <= 5; ++line) {
    EXPECT_EQ(Found(alignment, {line, 14}).span, (TextSpan{2 * line - 1, 4}));
  }
}

TEST(AlignmentTest, IsUnsureOfAWholeLineThatCameFromSeveral) {
  const Alignment alignment("import rt\nopen(door);ring(bell)\nleave(house)\n",
                            "open(door)\nring(bell)\n\nleave(house)\n");
  EXPECT_EQ(alignment.Find({1}), std::nullopt);
  EXPECT_NEAR(Found(alignment, {2}).confidence, 0.5, 0.1);
  EXPECT_EQ(Found(alignment, {3}).span, TextSpan{4});
  EXPECT_GE(Found(alignment, {3}).confidence, 0.9);
}

TEST(AlignmentTest, PlacesATemporaryWhereItGotItsValue) {
  constexpr std::string_view kGenerated =
      "_held7 = queue.lock\n_held7.__enter__()\ntry:\n  items.append(entry)\n  count += size\n"
      "finally:\n  _held7.__exit__()\n";
  const Alignment alignment(kGenerated,
                            "with queue.lock:\n  items.append(entry)\n  count += size\n");
  EXPECT_EQ(Found(alignment, SpanOf(kGenerated, "_held7.__exit__()")).span.line, 1);
}

TEST(AlignmentTest, RejectsATinyProgramThatOnlyHasTheSameShape) {
  constexpr std::string_view kGenerated = "def ratio(price, count):\n    return price / count\n";
  const Alignment alignment(kGenerated, "def speed(length, time):\n    return length / time\n");
  EXPECT_LT(Found(alignment, SpanOf(kGenerated, "price / count")).confidence, kAccepted);
}

TEST(AlignmentTest, FollowsManySimilarFunctionsThatWereMovedAndMinified) {
  constexpr int kFunctions = 500;
  constexpr std::array kWords = {"due", "owner", "code", "state", "lines", "title", "amount"};
  std::string source;
  std::vector<std::string> lines;
  for (int index = 0; index < kFunctions; ++index) {
    const std::string name = absl::StrCat("step", index);
    const char *first = kWords[index % 7], *second = kWords[index / 7 % 7],
               *third = kWords[index % 5];
    source += absl::Substitute(
        "def $0(entry):\n    total = entry.$1.$2  # Sum.\n    return total / entry.$3\n\n", name,
        first, second, third);
    lines.push_back(
        absl::Substitute("def $0(a):b=a.$1.$2;return b/a.$3\n", name, first, second, third));
  }
  std::ranges::reverse(lines);
  const Alignment alignment(absl::StrJoin(lines, ""), source);
  int sure = 0;
  for (int line = 1; line <= kFunctions; ++line) {
    const AlignedSpan found = Found(alignment, {line, SpanOf(lines[line - 1], "b/").column});
    if (found.confidence < 0.9) continue;
    ++sure;
    ASSERT_EQ(found.span, (TextSpan{4 * (kFunctions - line) + 3, 11}));
  }
  EXPECT_GE(sure, 0.9 * kFunctions);
}

TEST(AlignmentTest, IsRightOrUnsureOnRepetitiveTextInLinearMemory) {
  constexpr int kLines = 20'000;
  const std::string source = Repeated("n = f(n)\n", kLines);
  for (const char* line : {"n=f(n)\n", "step();n=call(f,n)\n"}) {
    const Alignment alignment(Repeated(line, kLines), source);
    EXPECT_LT(alignment.bytes(), 100 * source.size());
    for (int asked = 1; asked <= kLines; asked += 37) {
      const AlignedSpan found = Found(alignment, {asked});
      ASSERT_TRUE(found.span.line == asked || found.confidence < kAccepted) << line << asked;
    }
  }
  EXPECT_EQ(Found(Alignment(source, source), {kLines / 2}).span.line, kLines / 2);
}

TEST(AlignmentTest, DoesNotAlignATextOverTheLimit) {
  const Alignment alignment("a" + std::string(kMaxAlignedTokens, ';'), "a;");
  EXPECT_TRUE(alignment.too_large());
  EXPECT_EQ(alignment.Find({1, 0}), std::nullopt);
}

TEST(AlignmentTest, AnswersWithinTheSourceWhateverTheBytes) {
  // NOLINTNEXTLINE(bugprone-random-generator-seed): a failure must repeat.
  std::mt19937 random(1);
  const auto below = [&](size_t limit) { return static_cast<int32_t>(random() % limit); };
  constexpr std::string_view kBytes("ab_0x  \n\n()[]'\\.\0\xC3\xFF", 19);
  int answered = 0;
  for (int round = 0; round < 300; ++round) {
    std::string source, generated;
    for (int left = below(round % 10 == 0 ? 3000 : 40); left > 0; --left) {
      source += kBytes[below(kBytes.size())];
      if (below(10) > 0) generated += source.back();
      if (below(10) == 0) generated += kBytes[below(kBytes.size())];
    }
    const Alignment alignment(generated, source);
    for (int ask = 0; ask < 30; ++ask) {
      const auto found = alignment.Find({below(6), below(9) - 1, below(8), below(9)});
      if (!found) continue;
      ++answered;
      ASSERT_TRUE(found->confidence > 0 && found->confidence <= 1) << found->confidence;
      ASSERT_GE(found->span.line, 1);
      ASSERT_LE(found->span.end_line.value_or(found->span.line),
                1 + std::ranges::count(source, '\n'));
      if (!found->span.end_line) continue;
      ASSERT_LT(std::pair(std::optional(found->span.line), found->span.column),
                std::pair(found->span.end_line, found->span.end_column));
    }
  }
  EXPECT_GT(answered, 500);
}

}  // namespace
}  // namespace treefall
