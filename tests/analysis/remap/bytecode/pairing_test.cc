#include "analysis/remap/bytecode/pairing.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <string_view>

namespace treefall {
namespace {

using testing::ElementsAre;

constexpr int kNone = Pairing::kNone;

// A letter is a name, and a digit a constant.
std::vector<int> Pair(std::string_view instructions, std::string_view tokens, size_t budget = 999) {
  const auto mentions = [](std::string_view keys) {
    std::vector<Mention> list;
    for (const char key : keys) list.push_back({key, key <= '9'});
    return list;
  };
  return PairInOrder(mentions(instructions), mentions(tokens), budget).tokens;
}

TEST(PairInOrderTest, NeighboursTellWhichOccurrenceItIs) {
  EXPECT_THAT(Pair("bac", "abac"), ElementsAre(1, 2, 3));
}

TEST(PairInOrderTest, ANameOutweighsConstants) {
  EXPECT_THAT(Pair("a00", "00a"), ElementsAre(2, kNone, kNone));
}

TEST(PairInOrderTest, CodeThatIsEmittedTwiceGetsItsTokensTwice) {
  EXPECT_THAT(Pair("abcab", "abc"), ElementsAre(0, 1, 2, 0, 1));
}

TEST(PairInOrderTest, WithNoBudgetOnlyEqualCountsArePaired) {
  EXPECT_THAT(Pair("aba", "abab", 0), ElementsAre(0, kNone, 2));
}

}  // namespace
}  // namespace treefall
