// Numbers the runs of n tokens in both streams, so that equal runs have the same number.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

struct Grams {
  int32_t length = 1;
  // The run that starts at each token. The last `length - 1` tokens start none.
  std::vector<int32_t> generated;
  std::vector<int32_t> source;
  // How often each run occurs.
  std::vector<int32_t> in_generated;
  std::vector<int32_t> in_source;

  int32_t kinds() const { return static_cast<int32_t>(in_source.size()); }
};

Grams SingleTokens(const Pair& pair);

// Single tokens with all words alike, which renaming leaves as they were.
Grams Shapes(const Pair& pair);

// Runs of three and of six words, counting only words that both texts have about as often, and one
// of each repeat. Boilerplate, renaming and another syntax leave these as they were. A token that
// starts none has a number which the other text lacks.
std::array<Grams, 2> Skeletons(const Grams& one);

// Each run of `head` followed by a run of `tail`.
Grams Joined(const Grams& head, const Grams& tail);

// The runs of one, two and three tokens.
struct ShortGrams {
  explicit ShortGrams(const Pair& pair)
      : one(SingleTokens(pair)), two(Joined(one, one)), three(Joined(two, one)) {}

  Grams one;
  Grams two;
  Grams three;
};

// Where each run starts in the source, in rising order.
class Occurrences {
 public:
  explicit Occurrences(const Grams& grams);

  std::span<const int32_t> Of(int32_t gram) const {
    return {places_.data() + starts_[gram], places_.data() + starts_[gram + 1]};
  }

 private:
  std::vector<int32_t> starts_;
  std::vector<int32_t> places_;
};

}  // namespace treefall::tokens
