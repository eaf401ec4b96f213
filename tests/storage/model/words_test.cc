#include "storage/model/words.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <random>

namespace treefall {
namespace {

using namespace std::string_view_literals;

bool Has(std::string_view text, std::string_view needle, bool prefix = false) {
  return FoldedText(text).Has(FoldedText(needle), prefix);
}

TEST(WordsTest, ANeedleMatchesWholeWordsAndCamelCasePartsInAnyCase) {
  const std::pair<std::string_view, std::string_view> kFound[] = {
      {"ReadTimeoutError", "timeout"},
      {"ReadTimeoutError", "TIMEOUTERROR"},
      {"OSError", "os"},
      {"Base64Error", "base64"},
      {"read_timeout", "timeout"},
      {"a\0after"sv, "after"},
      {"no\n   route", "no route"},
      {"Straße", "STRASSE"},
      {"e\u0301clair", "\u00c9CLAIR"},
      {"ΟΔΟΣ", "οδος"},
      {"接続が拒否されました", "拒否"},
      {"订单42不存在", "42"},
      {"at app.py:12 in", "app.py:12"},
      {"bad \xff\xfe byte", "\xff\xfe"},
      {"100% \U0001F525", "\U0001F525"},
  };
  for (const auto& [text, needle] : kFound) EXPECT_TRUE(Has(text, needle)) << needle;

  EXPECT_FALSE(Has("order 123", "12"));
  EXPECT_FALSE(Has("concatenate", "cat", /*prefix=*/true));
  EXPECT_FALSE(Has("refused", "refus"));
  EXPECT_TRUE(Has("refused", "refus", /*prefix=*/true));
  EXPECT_FALSE(Has("café", "cafe"));
}

TEST(WordsTest, TheIndexMissesNoTextThatHasTheNeedle) {
  constexpr std::string_view kPieces[] = {"a", "b",  "A", "B", "1",    " ",      "_",         "é",
                                          "É", "語", "ß", ".", "\xff", "\u0301", "longerword"};
  std::mt19937 random(3);  // NOLINT(bugprone-random-generator-seed): a failure must repeat.
  int found = 0;
  for (int round = 0; round < 20'000; ++round) {
    std::string text, needle;
    const size_t size = 1 + random() % 12, start = random() % size, end = start + random() % 6;
    for (size_t i = 0; i < size; ++i) {
      const std::string_view piece = kPieces[random() % std::size(kPieces)];
      text += piece;
      if (start <= i && i <= end) needle += piece;
    }
    const bool prefix = random() % 2 == 0;
    if (!Has(text, needle, prefix)) continue;
    ++found;
    std::vector<std::string> terms;
    FoldedText(text).ForEachTerm([&](std::string_view term) { terms.emplace_back(term); });
    for (const FoldedText::Probe& probe : FoldedText(needle).Probes(prefix)) {
      ASSERT_TRUE(std::ranges::any_of(terms,
                                      [&](const std::string& term) {
                                        return probe.prefix ? term.starts_with(probe.term)
                                                            : term == probe.term;
                                      }))
          << needle << " in " << text;
    }
  }
  EXPECT_GT(found, 5000);
}

}  // namespace
}  // namespace treefall
