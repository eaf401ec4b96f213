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
// How many observations a guess is worth.
constexpr float kStepPrior = 10;
constexpr float kMovePrior = 30;
constexpr float kLeastStep = 0.005F;
// The longest of each kind of move, in tokens of full width.
constexpr int32_t kShortSkip = 6;
constexpr int32_t kLongSkip = 200;
constexpr int32_t kStepBack = 50;
constexpr float kLandingOnLineStart = 3;
constexpr float kLandingInLine = 0.7F;
// The bounds of a first guess at the chance that a token is kept.
constexpr float kLeastKept = 0.05F;
constexpr float kLeastKeptWord = 0.6F;
constexpr float kMostKept = 0.97F;
constexpr float kAtSeam = 12;
constexpr float kOffSeam = 0.6F;

Step Smoothed(Step seen, Step prior) {
  const float share = 1 / (std::max(seen.insert + seen.stay + seen.move, 0.0F) + kStepPrior);
  const auto mix = [&](float count, float guess) {
    return std::max((count + kStepPrior * guess) * share, kLeastStep);
  };
  return {mix(seen.insert, prior.insert), mix(seen.stay, prior.stay), mix(seen.move, prior.move)};
}

void Add(Step& sum, Step step, float times) {
  sum = {sum.insert + times * step.insert, sum.stay + times * step.stay,
         sum.move + times * step.move};
}

// Which source tokens a translator keeps. Comments, types and a template's delimiters are dropped,
// so the model skips them cheaply, and seldom takes one for the origin of a generated token.
// For each source token, the chance that it is kept. It is learned from the `claims` of the other
// tokens that look the same, have the same neighbours, or lie on lines that start the same way.
std::vector<float> Survival(const Pair& pair, std::span<const float> claims);

// How many observations the overall share is worth.
constexpr float kPrior = 2;
constexpr float kLeast = 0.03F;
constexpr float kMost = 0.97F;

float Odds(float chance) {
  chance = std::clamp(chance, kLeast, kMost);
  return chance / (1 - chance);
}

std::vector<float> Survival(const Pair& pair, std::span<const float> claims) {
  const Stream& source = pair.source;
  const auto kept = [&](int32_t at) { return std::min(claims[at], 1.0F); };
  double sum = 1;
  for (int32_t at = 0; at < source.size(); ++at) sum += kept(at);
  const auto overall = static_cast<float>(sum / (source.size() + 2));

  // The product of what each clue does to the odds.
  std::vector<float> shifts(source.size(), 1);
  std::vector<int32_t> clues(source.size());
  const auto weigh = [&](auto clue_at) {
    struct Seen {
      float kept = 0;
      float all = 0;
    };
    std::vector<Seen> seen(2 * static_cast<size_t>(pair.symbols()));
    for (int32_t at = 0; at < source.size(); ++at) {
      clues[at] = 2 * clue_at(at) + IsWord(source.symbols[at]);
      seen[clues[at]].kept += kept(at);
      ++seen[clues[at]].all;
    }
    for (int32_t at = 0; at < source.size(); ++at) {
      const Seen like = seen[clues[at]];
      shifts[at] *=
          Odds((like.kept - kept(at) + kPrior * overall) / (like.all - 1 + kPrior)) / Odds(overall);
    }
  };
  weigh([&](int32_t at) { return source.symbols[at]; });
  weigh([&](int32_t at) { return source.StartsLine(at) ? '\n' : source.symbols[at - 1]; });
  weigh([&](int32_t at) {
    return at + 1 == source.size() || source.StartsLine(at + 1) ? '\n' : source.symbols[at + 1];
  });
  int32_t lead = 0;
  weigh([&](int32_t at) { return lead = source.StartsLine(at) ? source.symbols[at] : lead; });

  // The clues overlap, so each counts half.
  for (float& shift : shifts) {
    const float odds = Odds(overall) * std::sqrt(shift);
    shift = std::clamp(odds / (1 + odds), kLeast, kMost);
  }
  return shifts;
}

}  // namespace

Movement::Movement(const Pair& pair, const ShortGrams& grams)
    : pair_(pair),
      grams_(grams),
      steps_(pair.generated.size(), {kAfterLink, kAfterInsertion}),
      moves_(kMoves) {
  const std::vector<Place>& places = pair.source.places;
  std::vector<float> kept;
  for (int32_t source = 0; source < pair.source.size(); ++source) {
    const int32_t symbol = pair.source.symbols[source];
    const float share =
        static_cast<float>(grams.one.in_generated[symbol]) / grams.one.in_source[symbol];
    // A word that is missing may only have another name.
    kept.push_back(std::clamp(share, IsWord(symbol) ? kLeastKeptWord : kLeastKept, kMostKept));
    const bool is_seam = source == 0 || places[source].line > places[source - 1].line + 1;
    seams_.push_back(is_seam ? kAtSeam : kOffSeam);
  }
  seams_.push_back(kAtSeam);
  Measure(std::move(kept));
}

void Movement::Measure(std::vector<float> kept) {
  kept_ = std::move(kept);
  kept_.push_back(0);
  landing_.clear();
  offsets_.assign(1, 0);
  for (int32_t source = 0; source <= pair_.source.size(); ++source) {
    const bool starts_line = source == pair_.source.size() || pair_.source.StartsLine(source);
    landing_.push_back(kept_[source] * (starts_line ? kLandingOnLineStart : kLandingInLine));
    offsets_.push_back(offsets_.back() + 1 +
                       static_cast<int32_t>(kept_[source] * (kFullWidth - 0.5F)));
  }
}

// Steps depend on the tokens before: boilerplate goes on, or ends, at the same tokens each time.
void Movement::Learn(const Links& links, std::span<const float> claims) {
  Measure(Survival(pair_, claims));
  const std::vector<Steps> seen = Observe(links);
  std::array<Steps, 2> overall{};
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    for (const int state : {0, 1}) {
      Add(overall[pair_.generated.StartsLine(token)][state], seen[token][state], 1);
    }
  }
  for (Steps& steps : overall) {
    steps = {Smoothed(steps[0], kAfterLink), Smoothed(steps[1], kAfterInsertion)};
  }
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    steps_[token] = overall[pair_.generated.StartsLine(token)];
  }
  Condition(seen, grams_.one);
  Condition(seen, grams_.two);
}

std::vector<Movement::Steps> Movement::Observe(const Links& links) {
  std::vector<Steps> seen(pair_.generated.size());
  Moves moves{};
  float all_moves = kMovePrior;
  int32_t cursor = 0;
  float before = 1;
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    const float inserted = links.Inserted(token);
    const int32_t source = links.Best(token).source;
    const int32_t length = (offsets_[source] - offsets_[cursor]) / kFullWidth;
    const bool is_short = source >= cursor && length <= kShortSkip;
    const float stay = source == cursor ? 1 : is_short ? 1 - kept_[cursor] : 0;
    const Step step = {inserted, (1 - inserted) * stay, (1 - inserted) * (1 - stay)};
    Add(seen[token][0], step, 1 - before);
    Add(seen[token][1], step, before);
    before = inserted;
    if (inserted >= 0.5F) continue;
    if (source != cursor) {
      ++all_moves;
      const bool is_jump = length > kLongSkip || length < -kStepBack ||
                           (seams_[cursor] == kAtSeam && seams_[source] == kAtSeam);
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
  return seen;
}

// A token is no evidence for itself.
void Movement::Condition(const std::vector<Steps>& seen, const Grams& context) {
  std::vector<Steps> sums(2 * static_cast<size_t>(context.kinds()));
  const auto sum_for = [&](int32_t token) -> Steps& {
    return sums[2 * context.generated[token - context.length] + pair_.generated.StartsLine(token)];
  };
  for (int32_t token = context.length; token < pair_.generated.size(); ++token) {
    for (const int state : {0, 1}) Add(sum_for(token)[state], seen[token][state], 1);
  }
  for (int32_t token = context.length; token < pair_.generated.size(); ++token) {
    for (const int state : {0, 1}) {
      Step others = sum_for(token)[state];
      Add(others, seen[token][state], -1);
      steps_[token][state] = Smoothed(others, steps_[token][state]);
    }
  }
}

}  // namespace treefall::tokens
