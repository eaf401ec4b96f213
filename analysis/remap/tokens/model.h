// A hidden Markov model of a translator. The hidden state is a cursor in the source. Each generated
// token is either inserted, or is emitted by moving the cursor to a source token and copying or
// renaming it. This file has the emission probabilities, and transitions.h has the cursor's.
#pragma once

#include <array>
#include <cstdint>
#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/search_band.h"
#include "analysis/remap/tokens/tokens.h"
#include "analysis/remap/tokens/transitions.h"

namespace treefall::tokens {

struct Candidate {
  int32_t source;
  float weight;  // The probability that this source token emits the generated token.
};

// The constructor's arguments must outlive the model.
class Model {
 public:
  // Makes an initial estimate from how often each token occurs in the two texts.
  Model(const TextPair& pair, const ShortNgrams& ngrams, const SeedMatches& seeds);

  // Re-estimates all probabilities from an alignment, as in expectation-maximisation.
  void Learn(Links links);

  // Inference skips tokens whose alignment is certain. Returns such a token's source token, or
  // kNoSource if it is certainly inserted. Returns kUnpinned for any other token.
  static constexpr int32_t kUnpinned = -2;
  int32_t Pinned(int32_t token) const { return pinned_[token]; }
  // Sets `candidates` to the source tokens that may have emitted `token`, in source order.
  void Candidates(int32_t token, std::vector<Candidate>& candidates) const;
  // The probability that an insertion at this position emits this token.
  float Insertion(int32_t token) const { return insertion_[token]; }
  const Transitions& transitions() const { return transitions_; }

 private:
  // The generated symbols for a source word's previous and next occurrence, with their weights.
  struct NearbyNames {
    std::array<int32_t, 2> symbols = {-1, -1};
    std::array<float, 2> weights = {0, 0};
  };

  void SetRenaming(const std::vector<float>& lost, const std::vector<float>& gained);
  void SetInsertion(const std::vector<float>& by_unigram, const std::vector<float>& by_bigram,
                    const std::vector<float>& by_trigram);
  // `gained` counts each symbol's uses as a new name. Both vectors are empty before Learn().
  void LimitInsertion(const std::vector<float>& inserted, const std::vector<float>& gained);
  void LearnNearbyNames();
  void PinCertainTokens(const std::vector<float>& inserted);
  void AddGapCandidates(int32_t token, std::vector<Candidate>& candidates) const;
  float EmissionWeight(int32_t symbol, int32_t source) const;

  const TextPair& pair_;
  const ShortNgrams& ngrams_;
  const SeedMatches& seeds_;
  const Occurrences occurrences_;
  SearchBand band_;
  Transitions transitions_;
  // By symbol.
  std::vector<float> renamed_;   // The probability that this source word is renamed.
  std::vector<float> new_name_;  // The probability that a new name is this word.
  // By generated token.
  std::vector<float> insertion_;
  std::vector<int32_t> pinned_;
  std::vector<bool> is_repeat_;  // Whether the same word occurred shortly before.
  // By source token.
  std::vector<float> coverage_;  // The sum of the links to the token.
  std::vector<NearbyNames> nearby_names_;
  std::vector<int32_t> renamable_;  // The source tokens that are at all likely to be renamed.
  Links links_;
  float renaming_ = 0;  // The share of all linked words that were renamed.
  bool learned_ = false;
};

// Returns the posterior probability of each link, summed over all paths by which `model` could have
// emitted the generated tokens. The time is linear in the tokens, and the working memory is fixed.
// Defined in forward_backward.cc.
Links InferLinks(const TextPair& pair, const Model& model);

}  // namespace treefall::tokens
