#include "analysis/remap/tokens/model.h"

#include <algorithm>
#include <utility>

namespace treefall::tokens {
namespace {

constexpr Step kAfterLink = {.insert = 0.08F, .stay = 0.84F, .move = 0.08F};
constexpr Step kAfterInsertion = {.insert = 0.7F, .stay = 0.2F, .move = 0.1F};
// How many observations a guess is worth, when steps and insertions are learned.
constexpr float kStepPrior = 10;
constexpr float kInsertionPrior = 3;
// Any token may be inserted or renamed: this share of its count is taken to be.
constexpr float kBackground = 0.02F;
constexpr float kLeastRenamed = 0.03F;
constexpr float kLandingOnLineStart = 3;
constexpr float kLandingInLine = 0.7F;
constexpr float kPrecedentWeight = 0.4F;
constexpr int32_t kPrecedentReach = 200;
// What is left of a source token's weight once another generated token has taken it.
constexpr float kTaken = 0.15F;

// For each generated run: the share of its occurrences that the source cannot account for.
std::vector<float> Surplus(const Grams& grams) {
  std::vector<float> surplus;
  surplus.reserve(grams.generated.size());
  for (const int32_t gram : grams.generated) {
    const float count = grams.in_generated[gram];
    surplus.push_back(std::max(count - grams.in_source[gram], 0.0F) / count);
  }
  return surplus;
}

// Mixes into `chances` what the tokens before each one say of it. `inserted` is, for each run, the
// chance that its last token was inserted. A token is no evidence for itself.
void AddContext(const Grams& runs, const Grams& contexts, std::span<const float> inserted,
                std::vector<float>& chances) {
  std::vector<float> of_run(runs.kinds());
  std::vector<float> of_context(contexts.kinds());
  for (size_t at = 0; at < runs.generated.size(); ++at) {
    of_run[runs.generated[at]] += inserted[at];
    of_context[contexts.generated[at]] += inserted[at];
  }
  for (size_t at = 0; at < runs.generated.size(); ++at) {
    const float run = std::max(of_run[runs.generated[at]] - inserted[at], 0.0F);
    const float context = std::max(of_context[contexts.generated[at]] - inserted[at], 0.0F);
    float& chance = chances[at + contexts.length];
    chance = (run + kInsertionPrior * chance) / (context + kInsertionPrior);
  }
}

Step Smoothed(Step seen, Step prior) {
  const float total = std::max(seen.insert + seen.stay + seen.move, 0.0F) + kStepPrior;
  const auto mix = [&](float count, float guess) {
    return std::max((count + kStepPrior * guess) / total, 0.005F);
  };
  return {mix(seen.insert, prior.insert), mix(seen.stay, prior.stay), mix(seen.move, prior.move)};
}

void Add(Step& sum, Step step, float times) {
  sum = {sum.insert + times * step.insert, sum.stay + times * step.stay,
         sum.move + times * step.move};
}

}  // namespace

Model::Model(const Pair& pair, const ShortGrams& grams, const Regions& regions)
    : pair_(pair),
      grams_(grams),
      regions_(regions),
      occurrences_(grams.one),
      steps_(pair.generated.size(), {kAfterLink, kAfterInsertion}),
      precedents_(pair.source.size()) {
  std::vector<float> lost(pair.symbols());
  std::vector<float> gained(pair.symbols());
  for (int32_t symbol = kFirstWord; symbol < pair.symbols(); ++symbol) {
    const float change = grams.one.in_generated[symbol] - grams.one.in_source[symbol];
    if (change < 0) lost[symbol] = -0.5F * change / grams.one.in_source[symbol];
    if (change > 0) gained[symbol] = change;
  }
  SetRenaming(lost, gained);
  SetInsertion(Surplus(grams.one), Surplus(grams.two), Surplus(grams.three));
  for (int32_t source = 0; source < pair.source.size(); ++source) {
    landing_.push_back(pair.source.StartsLine(source) ? kLandingOnLineStart : kLandingInLine);
  }
}

void Model::SetRenaming(const std::vector<float>& lost, const std::vector<float>& gained) {
  renamed_ = lost;
  new_name_ = gained;
  float total = 1;
  for (int32_t symbol = kFirstWord; symbol < pair_.symbols(); ++symbol) {
    total += gained[symbol] + kBackground * grams_.one.in_generated[symbol];
  }
  for (float& chance : new_name_) chance /= total;
  renamable_.clear();
  for (int32_t source = 0; source < pair_.source.size(); ++source) {
    if (renamed_[pair_.source.symbols[source]] >= kLeastRenamed) renamable_.push_back(source);
  }
}

void Model::SetInsertion(const std::vector<float>& ones, const std::vector<float>& twos,
                         const std::vector<float>& threes) {
  const std::vector<int32_t>& symbols = pair_.generated.symbols;
  std::vector<float> counts(pair_.symbols());
  double total = 1;
  for (size_t token = 0; token < symbols.size(); ++token) {
    counts[symbols[token]] += ones[token] + kBackground;
    total += ones[token] + kBackground;
  }
  insertion_.clear();
  for (const int32_t symbol : symbols) insertion_.push_back(counts[symbol] / total);
  AddContext(grams_.two, grams_.one, twos, insertion_);
  AddContext(grams_.three, grams_.two, threes, insertion_);
}

void Model::Learn(Links links) {
  links_ = std::move(links);
  learned_ = true;
  claims_.assign(pair_.source.size(), 0);
  std::vector<float> inserted(pair_.generated.size());
  std::vector<float> lost(pair_.symbols());
  std::vector<float> kept(pair_.symbols());
  std::vector<float> gained(pair_.symbols());
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    inserted[token] = links_.Inserted(token);
    const int32_t symbol = pair_.generated.symbols[token];
    for (const Link link : links_.Of(token)) {
      claims_[link.source] += link.chance;
      const int32_t original = pair_.source.symbols[link.source];
      (original == symbol ? kept : lost)[original] += link.chance;
      if (original != symbol) gained[symbol] += link.chance;
    }
  }
  for (int32_t symbol = kFirstWord; symbol < pair_.symbols(); ++symbol) {
    lost[symbol] = (lost[symbol] + renamed_[symbol]) / (lost[symbol] + kept[symbol] + 1);
    const int32_t surplus = grams_.one.in_generated[symbol] - grams_.one.in_source[symbol];
    if (gained[symbol] < 0.1F) gained[symbol] = 0;
    gained[symbol] += kBackground * std::max(surplus, 0);
  }
  SetRenaming(lost, gained);
  const auto from = [&](size_t first) {
    return std::vector(inserted.begin() + std::min(first, inserted.size()), inserted.end());
  };
  SetInsertion(inserted, from(1), from(2));
  LearnSteps();
  LearnPrecedents();
}

// Steps depend on the token before: boilerplate goes on, or ends, at the same tokens each time.
void Model::LearnSteps() {
  const std::vector<int32_t>& symbols = pair_.generated.symbols;
  std::array<Step, 2> overall{};
  std::vector<std::array<Step, 2>> after_symbol(pair_.symbols());
  int32_t cursor = 0;
  for (int32_t token = 1; token < pair_.generated.size(); ++token) {
    const float before = links_.Inserted(token - 1);
    if (before < 0.5F) cursor = links_.Best(token - 1).source + 1;
    const float inserted = links_.Inserted(token);
    Step seen = {.insert = inserted, .stay = 0, .move = 0};
    (links_.Best(token).source == cursor ? seen.stay : seen.move) = 1 - inserted;
    for (const int state : {0, 1}) {
      steps_[token][state] = {};
      Add(steps_[token][state], seen, state == 1 ? before : 1 - before);
      Add(overall[state], steps_[token][state], 1);
      Add(after_symbol[symbols[token - 1]][state], steps_[token][state], 1);
    }
  }
  overall = {Smoothed(overall[0], kAfterLink), Smoothed(overall[1], kAfterInsertion)};
  for (int32_t token = 1; token < pair_.generated.size(); ++token) {
    for (const int state : {0, 1}) {
      Step others = after_symbol[symbols[token - 1]][state];
      Add(others, steps_[token][state], -1);
      steps_[token][state] = Smoothed(others, overall[state]);
    }
  }
}

void Model::LearnPrecedents() {
  struct Outcome {
    int32_t symbol = -1;
    float chance = 0;
  };
  std::vector<Outcome> became(pair_.source.size());
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    const Link link = links_.Best(token);
    if (link.chance > std::max(became[link.source].chance, 0.5F)) {
      became[link.source] = {pair_.generated.symbols[token], link.chance};
    }
  }
  precedents_.assign(pair_.source.size(), {});
  for (const int side : {0, 1}) {
    std::vector<int32_t> latest(pair_.symbols(), kNowhere);
    for (int32_t step = 0; step < pair_.source.size(); ++step) {
      const int32_t source = side == 0 ? step : pair_.source.size() - 1 - step;
      const int32_t symbol = pair_.source.symbols[source];
      if (!IsWord(symbol)) continue;
      if (const int32_t other = latest[symbol]; other != kNowhere) {
        const float nearness = std::abs(source - other) <= kPrecedentReach ? 1 : 0.4F;
        precedents_[source].symbols[side] = became[other].symbol;
        precedents_[source].weights[side] = kPrecedentWeight * nearness * became[other].chance;
      }
      if (became[source].symbol >= 0) latest[symbol] = source;
    }
  }
}

float Model::Weight(int32_t symbol, int32_t source) const {
  const int32_t original = pair_.source.symbols[source];
  float weight = original == symbol ? 1 : renamed_[original] * new_name_[symbol];
  if (!learned_ || !IsWord(symbol)) return weight;
  const Precedents& precedents = precedents_[source];
  weight *= 1 - precedents.weights[0] - precedents.weights[1];
  if (precedents.symbols[0] == symbol) weight += precedents.weights[0];
  if (precedents.symbols[1] == symbol) weight += precedents.weights[1];
  return weight;
}

void Model::Candidates(int32_t token, std::vector<Candidate>& candidates) const {
  candidates.clear();
  const int32_t symbol = pair_.generated.symbols[token];
  const auto add = [&](int32_t source) { candidates.push_back({source, Weight(symbol, source)}); };
  const std::span<const int32_t> equals = occurrences_.Of(symbol);
  const bool is_new = new_name_[symbol] > 0;
  if (!is_new && IsWord(symbol) && equals.size() <= 4) {
    // A rare word is worth finding wherever it is.
    std::ranges::for_each(equals, add);
  } else {
    auto equal = equals.begin();
    auto other = renamable_.begin();
    for (const Range stretch : regions_.stretches[token / kBlock]) {
      equal = std::lower_bound(equal, equals.end(), stretch.begin);
      if (is_new) other = std::lower_bound(other, renamable_.end(), stretch.begin);
      for (; is_new && other != renamable_.end() && *other < stretch.end; ++other) {
        for (; equal != equals.end() && *equal < *other; ++equal) add(*equal);
        if (pair_.source.symbols[*other] != symbol) add(*other);
      }
      for (; equal != equals.end() && *equal < stretch.end; ++equal) add(*equal);
    }
  }
  if (!learned_) return;
  const std::span<const Link> own = links_.Of(token);
  for (Candidate& candidate : candidates) {
    float others = claims_[candidate.source];
    for (const Link link : own) others -= link.source == candidate.source ? link.chance : 0;
    candidate.weight *= std::max(1 - others, kTaken);
  }
}

}  // namespace treefall::tokens
