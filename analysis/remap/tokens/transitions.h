// How the model's cursor walks the source.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <vector>

#include "analysis/remap/tokens/links.h"
#include "analysis/remap/tokens/ngrams.h"
#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {

// The chances of what comes next.
struct Step {
  float insert;
  float stay;  // The token at the cursor is next, if the translator keeps it.
  float move;  // Some other token of the source is.
};

// How moves divide into kinds.
struct Moves {
  float short_skip;
  float long_skip;
  float step_back;
  float jump;
};

// The width of a source token that is surely kept.
inline constexpr int32_t kFullWidth = 8;

// Its arguments must outlive it.
class Movement {
 public:
  Movement(const Pair& pair, const ShortGrams& grams);

  // `claims` is, for each source token, the sum of its links.
  void Learn(const Links& links, std::span<const float> claims);

  // The step that leads to `token`.
  Step AfterLink(int32_t token) const { return steps_[token][0]; }
  Step AfterInsertion(int32_t token) const { return steps_[token][1]; }
  Moves moves() const { return moves_; }
  // The chance that the translator keeps the token at `cursor`, which may be the end.
  float Kept(int32_t cursor) const { return kept_[cursor]; }
  // How much likelier than others this source token is to be where a move ends.
  float Landing(int32_t source) const { return landing_[source]; }
  // The same for both ends of a jump: code is moved in paragraphs, which blank lines part.
  float Seam(int32_t source) const { return seams_[source]; }
  // The width of the source before each token, up to one past the end. A move's length is counted
  // in this, and a token that is seldom kept is narrow.
  std::span<const int32_t> offsets() const { return offsets_; }

 private:
  using Steps = std::array<Step, 2>;

  void Measure(std::vector<float> kept);
  // What each token's step was, after a link and after an insertion. Also learns `moves_`.
  std::vector<Steps> Observe(const Links& links);
  // Refines `steps_` by what followed the same `context` elsewhere.
  void Condition(const std::vector<Steps>& seen, const Grams& context);

  const Pair& pair_;
  const ShortGrams& grams_;
  std::vector<Steps> steps_;
  Moves moves_;
  std::vector<float> kept_;
  std::vector<float> landing_;
  std::vector<float> seams_;
  std::vector<int32_t> offsets_;
};

}  // namespace treefall::tokens
