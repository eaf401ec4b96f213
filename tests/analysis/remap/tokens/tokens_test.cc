#include "analysis/remap/tokens/tokens.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <random>

#include "analysis/remap/tokens/ngrams.h"

namespace treefall::tokens {
namespace {

using testing::ElementsAre;
using testing::FieldsAre;

std::vector<std::string> Spelled(const TextPair& pair) {
  std::vector<std::string> words;
  words.reserve(pair.generated.symbols.size());
  for (const int32_t symbol : pair.generated.symbols) words.push_back(pair.spellings[symbol]);
  return words;
}

TEST(TokenizeTest, TakesWordsWholeAndOtherBytesSingly) {
  EXPECT_THAT(Spelled(Tokenize("naïve_2 += f(x)", "")),
              ElementsAre("naïve_2", "+", "=", "f", "(", "x", ")"));
}

TEST(TokenizeTest, CountsEveryLineEndAndNoByteOrderMark) {
  EXPECT_THAT(
      Tokenize("\xEF\xBB\xBFé\r\n y\rz\n\fw", "").generated.positions,
      ElementsAre(FieldsAre(1, 0, 2), FieldsAre(2, 1, 2), FieldsAre(3, 0, 1), FieldsAre(4, 1, 2)));
}

TEST(TokenizeTest, GivesEquivalentSpellingsOneSymbol) {
  const TextPair pair = Tokenize(R"('one\ntwo' 255 1000 5 0.001 200.0 café)",
                                 "\"one\ntwo` 0xFF 1_000 0b101 1e-3 2E2 caf\xE9");
  EXPECT_EQ(pair.generated.symbols, pair.source.symbols);
}

TEST(JoinDecoratedWordsTest, JoinsOnlyWordsThatTheSourceLacks) {
  TextPair pair = Tokenize("l_0_user user_1 USER user_id users", "user user_id");
  JoinDecoratedWords(pair);
  EXPECT_THAT(Spelled(pair), ElementsAre("user", "user", "user", "user_id", "users"));
}

TEST(TokensOfTest, FindsWhatASpanTouches) {
  const std::vector<TokenPosition> positions = Tokenize("ab  cd(e)\n\nf", "").generated.positions;
  EXPECT_THAT(TokensOf(positions, {1}), FieldsAre(0, 5));
  EXPECT_THAT(TokensOf(positions, {1, 1}), FieldsAre(0, 1));
  EXPECT_THAT(TokensOf(positions, {1, 3}), FieldsAre(1, 2));
  EXPECT_THAT(TokensOf(positions, {1, 5, 3, 1}), FieldsAre(1, 6));
  EXPECT_TRUE(TokensOf(positions, {1, 9}).empty());
  EXPECT_TRUE(TokensOf(positions, {2}).empty());
  EXPECT_TRUE(TokensOf(positions, {4, 0}).empty());
}

TEST(NgramsTest, IdsAreEqualExactlyWhenTheNgramsAre) {
  // NOLINTNEXTLINE(bugprone-random-generator-seed): a failure must repeat.
  std::mt19937 random(1);
  std::string generated, source;
  for (int at = 0; at < 80; ++at) (at % 2 == 0 ? generated : source) += "+-*"[random() % 3];
  const Ngrams trigrams = ShortNgrams(Tokenize(generated, source)).trigrams;
  ASSERT_EQ(trigrams.generated.size(), generated.size() - 2);
  for (size_t ours = 0; ours < trigrams.generated.size(); ++ours) {
    for (size_t theirs = 0; theirs < trigrams.source.size(); ++theirs) {
      EXPECT_EQ(trigrams.generated[ours] == trigrams.source[theirs],
                generated.substr(ours, 3) == source.substr(theirs, 3));
    }
  }
}

}  // namespace
}  // namespace treefall::tokens
