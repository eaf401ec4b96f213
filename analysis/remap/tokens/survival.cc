#include "analysis/remap/tokens/survival.h"

#include <algorithm>
#include <cmath>

namespace treefall::tokens {
namespace {

// How many observations the overall share is worth.
constexpr float kPrior = 2;
constexpr float kLeast = 0.03F;
constexpr float kMost = 0.97F;

float Odds(float chance) {
  chance = std::clamp(chance, kLeast, kMost);
  return chance / (1 - chance);
}

}  // namespace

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

}  // namespace treefall::tokens
