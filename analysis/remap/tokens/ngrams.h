// Gives each n-gram (run of n tokens) of both texts an id, so that equal n-grams have equal ids.
// Anchors are found by these ids, and the HMM's statistics are keyed by them.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

struct Ngrams {
  int32_t length = 1;
  // The id of the n-gram that starts at each token. The last `length - 1` tokens start none.
  std::vector<int32_t> generated;
  std::vector<int32_t> source;
  // By id: how often the n-gram occurs in each text.
  std::vector<int32_t> in_generated;
  std::vector<int32_t> in_source;

  int32_t id_count() const { return static_cast<int32_t>(in_source.size()); }
};

Ngrams Unigrams(const TextPair& pair);

// Unigrams in which all words share one id, so that renaming does not change them.
Ngrams TokenShapes(const TextPair& pair);

// The 3-grams and 6-grams of only those words that occur about equally often in both texts, with
// immediate repeats skipped. They survive boilerplate, renaming and a change of syntax. A token
// that starts no such n-gram gets an id that the other text lacks.
std::array<Ngrams, 2> SharedWordNgrams(const Ngrams& unigrams);

// The n-grams that consist of a `prefix` n-gram followed by a `suffix` n-gram.
Ngrams Concatenate(const Ngrams& prefix, const Ngrams& suffix);

struct ShortNgrams {
  explicit ShortNgrams(const TextPair& pair)
      : unigrams(Unigrams(pair)),
        bigrams(Concatenate(unigrams, unigrams)),
        trigrams(Concatenate(bigrams, unigrams)) {}

  Ngrams unigrams;
  Ngrams bigrams;
  Ngrams trigrams;
};

// An inverted index: the source tokens at which each n-gram starts, in ascending order.
class Occurrences {
 public:
  explicit Occurrences(const Ngrams& ngrams);

  std::span<const int32_t> Of(int32_t ngram) const {
    return {positions_.data() + starts_[ngram], positions_.data() + starts_[ngram + 1]};
  }

 private:
  std::vector<int32_t> starts_;
  std::vector<int32_t> positions_;
};

}  // namespace treefall::tokens
