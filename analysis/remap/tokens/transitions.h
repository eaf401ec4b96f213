// The transition probabilities of the HMM in model.h: how the cursor moves through the source.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// The probability of each way to emit the next generated token.
struct Step {
  float insert;
  float stay;  // From the source token at the cursor, provided that the translator keeps it.
  float move;  // From another source token.
};

// The probability of each kind of move, given that the cursor moves.
struct Moves {
  float short_skip;
  float long_skip;
  float step_back;
  float jump;
};

// The width of a source token that is certainly kept. See offsets().
inline constexpr int32_t kFullWidth = 8;

// The constructor's arguments must outlive this.
class Transitions {
 public:
  Transitions(const TextPair& pair, const ShortNgrams& ngrams);

  // `coverage` has, for each source token, the sum of the links to it.
  void Learn(const Links& links, std::span<const float> coverage);

  // The step that emits `token`, by the state of the token before it.
  Step AfterLink(int32_t token) const { return steps_[token][0]; }
  Step AfterInsertion(int32_t token) const { return steps_[token][1]; }
  Moves moves() const { return moves_; }
  // The probability that the translator keeps the token at `cursor`, which may be past the end.
  float Kept(int32_t cursor) const { return kept_[cursor]; }
  // The relative weight of a source token as the target of a move.
  float TargetWeight(int32_t source) const { return target_weights_[source]; }
  // The relative weight as either end of a jump. Moved code usually has blank lines around it.
  float JumpWeight(int32_t source) const { return jump_weights_[source]; }
  // The total width of the source before each token, up to one past the end. Move lengths are
  // measured in width, and a token that is rarely kept is narrow, so it is cheap to skip.
  std::span<const int32_t> offsets() const { return offsets_; }

 private:
  using Steps = std::array<Step, 2>;

  void SetKeepProbabilities(std::vector<float> kept);
  // Each token's observed step, after a link and after an insertion. Also re-estimates `moves_`.
  std::vector<Steps> Observe(const Links& links);
  // Refines `steps_` with the steps that followed the same `context` elsewhere.
  void Condition(const std::vector<Steps>& observed, const Ngrams& context);

  const TextPair& pair_;
  const ShortNgrams& ngrams_;
  std::vector<Steps> steps_;
  Moves moves_;
  std::vector<float> kept_;
  std::vector<float> target_weights_;
  std::vector<float> jump_weights_;
  std::vector<int32_t> offsets_;
};

}  // namespace treefall::tokens
