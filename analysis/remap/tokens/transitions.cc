#include "analysis/remap/tokens/transitions.h"

#include <algorithm>
#include <cmath>
#include <span>
#include <utility>
#include <vector>

#include "analysis/remap/tokens/tokens.h"

namespace treefall::tokens {
namespace {

constexpr Step kAfterLink = {.insert = 0.08F, .stay = 0.84F, .move = 0.08F};
constexpr Step kAfterInsertion = {.insert = 0.7F, .stay = 0.2F, .move = 0.1F};
constexpr Moves kMoves = {
    .short_skip = 0.66F, .long_skip = 0.26F, .step_back = 0.06F, .jump = 0.02F};
// The pseudo-counts of the priors.
constexpr float kStepPrior = 10;
constexpr float kMovePrior = 30;
constexpr float kMinStepProbability = 0.005F;
// The maximum length of each kind of move, in tokens of full width.
constexpr int32_t kMaxShortSkip = 6;
constexpr int32_t kMaxLongSkip = 200;
constexpr int32_t kMaxStepBack = 50;
constexpr float kLineStartTargetWeight = 3;
constexpr float kMidLineTargetWeight = 0.7F;
// The bounds of the initial estimate of the probability that a token is kept.
constexpr float kMinKept = 0.05F;
constexpr float kMinKeptWord = 0.6F;
constexpr float kMaxKept = 0.97F;
constexpr float kBoundaryWeight = 12;
constexpr float kInteriorWeight = 0.6F;

Step Smoothed(Step observed, Step prior) {
  const float share =
      1 / (std::max(observed.insert + observed.stay + observed.move, 0.0F) + kStepPrior);
  const auto mix = [&](float count, float guess) {
    return std::max((count + kStepPrior * guess) * share, kMinStepProbability);
  };
  return {mix(observed.insert, prior.insert), mix(observed.stay, prior.stay),
          mix(observed.move, prior.move)};
}

void Add(Step& sum, Step step, float times) {
  sum = {sum.insert + times * step.insert, sum.stay + times * step.stay,
         sum.move + times * step.move};
}

// The pseudo-count of the overall share of kept tokens.
constexpr float kKeepPrior = 2;
constexpr float kMinKeepProbability = 0.03F;
constexpr float kMaxKeepProbability = 0.97F;

float Odds(float probability) {
  probability = std::clamp(probability, kMinKeepProbability, kMaxKeepProbability);
  return probability / (1 - probability);
}

// For each source token, the probability that the translator keeps it. Comments, types and template
// delimiters are dropped, so the cursor should skip them cheaply and rarely link to them. This is a
// naive Bayes estimate from the `coverage` of other tokens that share a feature: the same symbol,
// the same neighbour on either side, or the same first token on their line.
std::vector<float> KeepProbabilities(const TextPair& pair, std::span<const float> coverage) {
  const TokenStream& source = pair.source;
  const auto kept = [&](int32_t at) { return std::min(coverage[at], 1.0F); };
  double sum = 1;
  for (int32_t at = 0; at < source.size(); ++at) sum += kept(at);
  const auto overall = static_cast<float>(sum / (source.size() + 2));

  // The product of the odds ratios of all features.
  std::vector<float> ratios(source.size(), 1);
  std::vector<int32_t> features(source.size());
  const auto add_feature = [&](auto feature_at) {
    struct Counts {
      float kept = 0;
      float all = 0;
    };
    std::vector<Counts> counts(2 * static_cast<size_t>(pair.symbols()));
    for (int32_t at = 0; at < source.size(); ++at) {
      features[at] = 2 * feature_at(at) + IsWord(source.symbols[at]);
      counts[features[at]].kept += kept(at);
      ++counts[features[at]].all;
    }
    for (int32_t at = 0; at < source.size(); ++at) {
      const Counts similar = counts[features[at]];
      ratios[at] *=
          Odds((similar.kept - kept(at) + kKeepPrior * overall) / (similar.all - 1 + kKeepPrior)) /
          Odds(overall);
    }
  };
  add_feature([&](int32_t at) { return source.symbols[at]; });
  add_feature([&](int32_t at) { return source.StartsLine(at) ? '\n' : source.symbols[at - 1]; });
  add_feature([&](int32_t at) {
    return at + 1 == source.size() || source.StartsLine(at + 1) ? '\n' : source.symbols[at + 1];
  });
  int32_t line_start = 0;
  add_feature([&](int32_t at) {
    return line_start = source.StartsLine(at) ? source.symbols[at] : line_start;
  });

  // The features are correlated, so each gets half its weight.
  for (float& ratio : ratios) {
    const float odds = Odds(overall) * std::sqrt(ratio);
    ratio = std::clamp(odds / (1 + odds), kMinKeepProbability, kMaxKeepProbability);
  }
  return ratios;
}

}  // namespace

Transitions::Transitions(const TextPair& pair, const ShortNgrams& ngrams)
    : pair_(pair),
      ngrams_(ngrams),
      steps_(pair.generated.size(), {kAfterLink, kAfterInsertion}),
      moves_(kMoves) {
  const std::vector<TokenPosition>& positions = pair.source.positions;
  std::vector<float> kept;
  for (int32_t source = 0; source < pair.source.size(); ++source) {
    const int32_t symbol = pair.source.symbols[source];
    const float share = static_cast<float>(ngrams.unigrams.in_generated[symbol]) /
                        ngrams.unigrams.in_source[symbol];
    // A word that the generated code lacks may only have been renamed.
    kept.push_back(std::clamp(share, IsWord(symbol) ? kMinKeptWord : kMinKept, kMaxKept));
    const bool is_boundary = source == 0 || positions[source].line > positions[source - 1].line + 1;
    jump_weights_.push_back(is_boundary ? kBoundaryWeight : kInteriorWeight);
  }
  jump_weights_.push_back(kBoundaryWeight);
  SetKeepProbabilities(std::move(kept));
}

void Transitions::SetKeepProbabilities(std::vector<float> kept) {
  kept_ = std::move(kept);
  kept_.push_back(0);
  target_weights_.clear();
  offsets_.assign(1, 0);
  for (int32_t source = 0; source <= pair_.source.size(); ++source) {
    const bool starts_line = source == pair_.source.size() || pair_.source.StartsLine(source);
    target_weights_.push_back(kept_[source] *
                              (starts_line ? kLineStartTargetWeight : kMidLineTargetWeight));
    offsets_.push_back(offsets_.back() + 1 +
                       static_cast<int32_t>(kept_[source] * (kFullWidth - 0.5F)));
  }
}

// Steps are conditioned on the preceding tokens, since boilerplate repeats in the same form.
void Transitions::Learn(const Links& links, std::span<const float> coverage) {
  SetKeepProbabilities(KeepProbabilities(pair_, coverage));
  const std::vector<Steps> observed = Observe(links);
  std::array<Steps, 2> overall{};
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    for (const int state : {0, 1}) {
      Add(overall[pair_.generated.StartsLine(token)][state], observed[token][state], 1);
    }
  }
  for (Steps& steps : overall) {
    steps = {Smoothed(steps[0], kAfterLink), Smoothed(steps[1], kAfterInsertion)};
  }
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    steps_[token] = overall[pair_.generated.StartsLine(token)];
  }
  Condition(observed, ngrams_.unigrams);
  Condition(observed, ngrams_.bigrams);
}

std::vector<Transitions::Steps> Transitions::Observe(const Links& links) {
  std::vector<Steps> observed(pair_.generated.size());
  Moves moves{};
  float all_moves = kMovePrior;
  int32_t cursor = 0;
  float before = 1;
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    const float inserted = links.Inserted(token);
    const int32_t source = links.Best(token).source;
    const int32_t length = (offsets_[source] - offsets_[cursor]) / kFullWidth;
    const bool is_short = source >= cursor && length <= kMaxShortSkip;
    const float stay = source == cursor ? 1 : is_short ? 1 - kept_[cursor] : 0;
    const Step step = {inserted, (1 - inserted) * stay, (1 - inserted) * (1 - stay)};
    Add(observed[token][0], step, 1 - before);
    Add(observed[token][1], step, before);
    before = inserted;
    if (inserted >= 0.5F) continue;
    if (source != cursor) {
      ++all_moves;
      const bool is_jump =
          length > kMaxLongSkip || length < -kMaxStepBack ||
          (jump_weights_[cursor] == kBoundaryWeight && jump_weights_[source] == kBoundaryWeight);
      ++(is_short          ? moves.short_skip
         : is_jump         ? moves.jump
         : source > cursor ? moves.long_skip
                           : moves.step_back);
    }
    cursor = source + 1;
  }
  for (const auto kind : {&Moves::short_skip, &Moves::long_skip, &Moves::step_back, &Moves::jump}) {
    moves_.*kind = (moves.*kind + kMovePrior * (kMoves.*kind)) / all_moves;
  }
  return observed;
}

// Each token is left out of its own estimate.
void Transitions::Condition(const std::vector<Steps>& observed, const Ngrams& context) {
  std::vector<Steps> sums(2 * static_cast<size_t>(context.id_count()));
  const auto sum_for = [&](int32_t token) -> Steps& {
    return sums[2 * context.generated[token - context.length] + pair_.generated.StartsLine(token)];
  };
  for (int32_t token = context.length; token < pair_.generated.size(); ++token) {
    for (const int state : {0, 1}) Add(sum_for(token)[state], observed[token][state], 1);
  }
  for (int32_t token = context.length; token < pair_.generated.size(); ++token) {
    for (const int state : {0, 1}) {
      Step others = sum_for(token)[state];
      Add(others, observed[token][state], -1);
      steps_[token][state] = Smoothed(others, steps_[token][state]);
    }
  }
}

}  // namespace treefall::tokens
