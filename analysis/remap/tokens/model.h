// How a translator is thought to work. A cursor walks the source. Each generated token is either
// inserted, or the cursor moves to a source token, which is copied or renamed.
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
  float weight;  // The chance of the generated token, given this source token.
};

// Its arguments must outlive it.
class Model {
 public:
  // A first guess, from how often each token occurs in the two texts.
  Model(const Pair& pair, const ShortGrams& grams, const Regions& regions);

  // Learns this translator's habits from an alignment.
  void Learn(Links links);

  // Where a token is beyond doubt, the model is not run: this is its source token, kNowhere if it
  // is inserted, or else kOpen.
  static constexpr int32_t kOpen = -2;
  int32_t Settled(int32_t token) const { return settled_[token]; }
  // Replaces `candidates` by the source tokens that `token` may have come from, in order.
  void Candidates(int32_t token, std::vector<Candidate>& candidates) const;
  // The chance that an inserted token would be this one.
  float Insertion(int32_t token) const { return insertion_[token]; }
  const Movement& movement() const { return movement_; }

 private:
  // What a source word became at its nearest other occurrences, and how much each counts.
  struct Precedents {
    std::array<int32_t, 2> symbols = {-1, -1};
    std::array<float, 2> weights = {0, 0};
  };

  void SetRenaming(const std::vector<float>& lost, const std::vector<float>& gained);
  void SetInsertion(const std::vector<float>& ones, const std::vector<float>& twos,
                    const std::vector<float>& threes);
  // `gained` is how often each symbol is a new name. Both are empty before anything is learned.
  void LimitInsertion(const std::vector<float>& inserted, const std::vector<float>& gained);
  void LearnPrecedents();
  void Settle(const std::vector<float>& inserted);
  void AddSlots(int32_t token, std::vector<Candidate>& candidates) const;
  float Weight(int32_t symbol, int32_t source) const;

  const Pair& pair_;
  const ShortGrams& grams_;
  const Regions& regions_;
  const Occurrences occurrences_;
  Zones zones_;
  Movement movement_;
  // By symbol.
  std::vector<float> renamed_;   // The chance that this source word gets another name.
  std::vector<float> new_name_;  // The chance that a new name is this word.
  // By generated token.
  std::vector<float> insertion_;
  std::vector<int32_t> settled_;
  std::vector<bool> echoes_;  // The same word came just before.
  // By source token.
  std::vector<float> claims_;
  std::vector<Precedents> precedents_;
  std::vector<int32_t> renamable_;  // Those that are likely to be renamed at all.
  Links links_;
  float renaming_ = 0;  // The share of all linked words that were renamed.
  bool learned_ = false;
};

}  // namespace treefall::tokens
