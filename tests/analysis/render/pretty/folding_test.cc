#include "analysis/render/pretty/folding.h"

#include <gtest/gtest.h>

#include <cctype>
#include <random>

namespace treefall {
namespace {

// Makes a stack with one frame per letter. Capital letters are application frames.
v1::Stack StackOf(std::string_view letters) {
  v1::Stack stack;
  for (const char letter : letters) {
    v1::Frame& frame = *stack.add_frames();
    frame.set_function({letter});
    frame.set_in_app(std::isupper(letter) != 0);
  }
  return stack;
}

std::string Sketch(const v1::Stack& stack, bool fold_libraries = true) {
  std::string sketch;
  for (const StackStep& step : FoldStack(stack, fold_libraries)) {
    const std::string count = std::to_string(step.count);
    switch (step.kind) {
      case StackStep::Kind::kFrame:
        sketch += stack.frames(step.begin).function();
        break;
      case StackStep::Kind::kLibrary:
        sketch += "(library " + count + ")";
        break;
      case StackStep::Kind::kRepeats:
        sketch += "(" + count + " by " + std::to_string(step.period) + ")";
        break;
      case StackStep::Kind::kOmitted:
        sketch += "(cut " + count + ")";
        break;
    }
  }
  return sketch;
}

TEST(FoldStackTest, FoldsLibrariesButNotTheInnermostFrame) {
  EXPECT_EQ(Sketch(StackOf("abAcBdef")), "(library 2)A(library 1)B(library 2)f");
  EXPECT_EQ(Sketch(StackOf("abAc"), false), "abAc");
}

TEST(FoldStackTest, KeepsLibrariesWhereThereIsNothingElse) {
  EXPECT_EQ(Sketch(StackOf("abc")), "abc");
}

TEST(FoldStackTest, FoldsRecursionOfAnyShortPeriod) {
  EXPECT_EQ(Sketch(StackOf("MAAAAAAA")), "MA(5 by 1)A");
  EXPECT_EQ(Sketch(StackOf("MABABABABC")), "MAB(6 by 2)C");
  EXPECT_EQ(Sketch(StackOf("MAxAxAxAxC")), "MA(library 1)(6 by 2)C");
  EXPECT_EQ(Sketch(StackOf("MxxxxxxC")), "M(library 6)C");
  EXPECT_EQ(Sketch(StackOf("MAAAB")), "MAAAB");
}

TEST(FoldStackTest, ShowsWhatTheAgentFoldedAndCut) {
  v1::Stack stack = StackOf("MAAAAAB");
  stack.mutable_frames(1)->set_repeats(100);
  stack.mutable_frames(6)->set_omitted_before(7);
  EXPECT_EQ(Sketch(stack), "MA(104 by 1)(cut 7)B");
}

TEST(FoldStackTest, AccountsForEveryFrame) {
  std::mt19937 random(1);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  for (int round = 0; round < 2000; ++round) {
    std::string letters;
    while (letters.empty() || random() % 30 != 0) letters += "AAABx"[random() % 5];
    v1::Stack stack = StackOf(letters);
    uint64_t frames = 0;
    for (v1::Frame& frame : *stack.mutable_frames()) {
      if (random() % 20 == 0) frame.set_repeats(random() % 9);
      if (random() % 20 == 0) frame.set_omitted_before(random() % 9);
      frames += 1 + frame.repeats() + frame.omitted_before();
    }
    uint64_t counted = 0;
    for (const StackStep& step : FoldStack(stack, true)) counted += step.count;
    ASSERT_EQ(counted, frames) << letters;
  }
}

}  // namespace
}  // namespace treefall
