#include "analysis/remap/tokens/model.h"

#include <algorithm>
#include <numeric>
#include <utility>

namespace treefall::tokens {
namespace {

// The pseudo-count of the prior, when insertion probabilities are estimated.
constexpr float kInsertionPrior = 3;
// Smoothing: this share of every token's occurrences is assumed to be inserted or renamed.
constexpr float kBackground = 0.02F;
constexpr float kMinRenameProbability = 0.03F;
constexpr float kNearbyNameWeight = 0.4F;
constexpr int32_t kNearbyNameTokens = 200;
// The factor for the weight of a source token that another generated token already covers.
constexpr float kCoveredFactor = 0.2F;
constexpr int32_t kRepeatWindowTokens = 10;
// LimitInsertion() stops penalising a symbol once this share of its occurrences is surplus.
constexpr float kFullSurplusShare = 0.4F;
constexpr float kMinInsertionFactor = 0.02F;
constexpr float kMinWordInsertionFactor = 0.005F;
constexpr float kCertain = 0.97F;
constexpr int32_t kPinMarginTokens = 3;
constexpr float kMinBoilerplateProbability = 0.02F;
constexpr float kRareName = 0.003F;

std::vector<bool> RecentRepeats(const TextPair& pair) {
  std::vector<int32_t> latest(pair.symbols(), -kRepeatWindowTokens - 1);
  std::vector<bool> is_repeat(pair.generated.size());
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const int32_t symbol = pair.generated.symbols[token];
    is_repeat[token] =
        IsWord(symbol) && token - std::exchange(latest[symbol], token) <= kRepeatWindowTokens;
  }
  return is_repeat;
}

// For each n-gram of the generated text: the share of its occurrences that the source lacks.
std::vector<float> Surplus(const Ngrams& ngrams) {
  std::vector<float> surplus;
  surplus.reserve(ngrams.generated.size());
  for (const int32_t ngram : ngrams.generated) {
    const float count = ngrams.in_generated[ngram];
    surplus.push_back(std::max(count - ngrams.in_source[ngram], 0.0F) / count);
  }
  return surplus;
}

// Conditions each insertion probability on the preceding tokens. `inserted` has, for each n-gram,
// the probability that its last token was inserted. Each token is left out of its own estimate.
void AddContext(const Ngrams& runs, const Ngrams& contexts, std::span<const float> inserted,
                std::vector<float>& probabilities) {
  std::vector<float> of_run(runs.id_count());
  std::vector<float> of_context(contexts.id_count());
  for (size_t at = 0; at < runs.generated.size(); ++at) {
    of_run[runs.generated[at]] += inserted[at];
    of_context[contexts.generated[at]] += inserted[at];
  }
  for (size_t at = 0; at < runs.generated.size(); ++at) {
    const float run = std::max(of_run[runs.generated[at]] - inserted[at], 0.0F);
    const float context = std::max(of_context[contexts.generated[at]] - inserted[at], 0.0F);
    float& probability = probabilities[at + contexts.length];
    probability = (run + kInsertionPrior * probability) / (context + kInsertionPrior);
  }
}

}  // namespace

Model::Model(const TextPair& pair, const ShortNgrams& ngrams, const SeedMatches& seeds)
    : pair_(pair),
      ngrams_(ngrams),
      seeds_(seeds),
      occurrences_(ngrams.unigrams),
      band_(pair, seeds),
      transitions_(pair, ngrams),
      pinned_(seeds.fixed),
      is_repeat_(RecentRepeats(pair)),
      nearby_names_(pair.source.size()) {
  std::vector<float> lost(pair.symbols());
  std::vector<float> gained(pair.symbols());
  for (int32_t symbol = kFirstWord; symbol < pair.symbols(); ++symbol) {
    const float change = ngrams.unigrams.in_generated[symbol] - ngrams.unigrams.in_source[symbol];
    if (change < 0) lost[symbol] = -0.5F * change / ngrams.unigrams.in_source[symbol];
    if (change > 0) gained[symbol] = change;
  }
  SetRenaming(lost, gained);
  SetInsertion(Surplus(ngrams.unigrams), Surplus(ngrams.bigrams), Surplus(ngrams.trigrams));
  LimitInsertion({}, {});
  std::ranges::replace(pinned_, kNoSource, kUnpinned);
}

void Model::SetRenaming(const std::vector<float>& lost, const std::vector<float>& gained) {
  renamed_ = lost;
  new_name_ = gained;
  float total = 1;
  for (int32_t symbol = kFirstWord; symbol < pair_.symbols(); ++symbol) {
    total += gained[symbol] + kBackground * ngrams_.unigrams.in_generated[symbol];
  }
  for (float& probability : new_name_) probability /= total;
  renamable_.clear();
  for (int32_t source = 0; source < pair_.source.size(); ++source) {
    if (renamed_[pair_.source.symbols[source]] >= kMinRenameProbability)
      renamable_.push_back(source);
  }
}

void Model::SetInsertion(const std::vector<float>& by_unigram, const std::vector<float>& by_bigram,
                         const std::vector<float>& by_trigram) {
  const std::vector<int32_t>& symbols = pair_.generated.symbols;
  std::vector<float> counts(pair_.symbols());
  double total = 1;
  for (size_t token = 0; token < symbols.size(); ++token) {
    counts[symbols[token]] += by_unigram[token] + kBackground;
    total += by_unigram[token] + kBackground;
  }
  insertion_.clear();
  for (const int32_t symbol : symbols) insertion_.push_back(counts[symbol] / total);
  AddContext(ngrams_.bigrams, ngrams_.unigrams, by_bigram, insertion_);
  AddContext(ngrams_.trigrams, ngrams_.bigrams, by_trigram, insertion_);
}

// Boilerplate around a source word makes the word look like boilerplate too. So insertion is
// penalised for a symbol that occurs as often in the source, not counting recent repeats.
void Model::LimitInsertion(const std::vector<float>& inserted, const std::vector<float>& gained) {
  const std::vector<int32_t>& symbols = pair_.generated.symbols;
  std::vector<float> firsts(pair_.symbols());
  std::vector<float> inserted_firsts(pair_.symbols());
  for (size_t token = 0; token < symbols.size(); ++token) {
    if (is_repeat_[token]) continue;
    ++firsts[symbols[token]];
    if (!inserted.empty()) inserted_firsts[symbols[token]] += inserted[token];
  }
  for (size_t token = 0; token < symbols.size(); ++token) {
    const int32_t symbol = symbols[token];
    const float count = is_repeat_[token] ? ngrams_.unigrams.in_generated[symbol] : firsts[symbol];
    float surplus = std::max(count - ngrams_.unigrams.in_source[symbol], 0.0F);
    if (!gained.empty()) surplus = std::max(surplus - gained[symbol], 0.0F);
    // Only punctuation learns from `inserted`. For words, one mistake would reinforce the others.
    if (!inserted.empty() && !IsWord(symbol)) {
      surplus = std::max(surplus, inserted_firsts[symbol] - inserted[token]);
    }
    const float share = surplus / count;
    const float factor = IsWord(symbol)
                             ? std::max(share * share / kFullSurplusShare, kMinWordInsertionFactor)
                             : std::max(share / kFullSurplusShare, kMinInsertionFactor);
    insertion_[token] *= std::min(factor, 1.0F);
  }
}

void Model::Learn(Links links) {
  links_ = std::move(links);
  learned_ = true;
  coverage_.assign(pair_.source.size(), 0);
  std::vector<float> inserted(pair_.generated.size());
  std::vector<float> lost(pair_.symbols());
  std::vector<float> kept(pair_.symbols());
  std::vector<float> gained(pair_.symbols());
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    inserted[token] = links_.Inserted(token);
    const int32_t symbol = pair_.generated.symbols[token];
    for (const Link link : links_.Of(token)) {
      coverage_[link.source] += link.probability;
      const int32_t original = pair_.source.symbols[link.source];
      (original == symbol ? kept : lost)[original] += link.probability;
      if (original != symbol) gained[symbol] += link.probability;
    }
  }
  const float all_lost = std::accumulate(lost.begin() + kFirstWord, lost.end(), 0.0F);
  renaming_ = all_lost / std::accumulate(kept.begin() + kFirstWord, kept.end(), all_lost + 1);
  for (int32_t symbol = kFirstWord; symbol < pair_.symbols(); ++symbol) {
    lost[symbol] = (lost[symbol] + renamed_[symbol]) / (lost[symbol] + kept[symbol] + 1);
    const int32_t surplus =
        ngrams_.unigrams.in_generated[symbol] - ngrams_.unigrams.in_source[symbol];
    if (gained[symbol] < 0.1F) gained[symbol] = 0;
    gained[symbol] += kBackground * std::max(surplus, 0);
  }
  SetRenaming(lost, gained);
  const auto from = [&](size_t first) {
    return std::vector(inserted.begin() + std::min(first, inserted.size()), inserted.end());
  };
  SetInsertion(inserted, from(1), from(2));
  LimitInsertion(inserted, gained);
  transitions_.Learn(links_, coverage_);
  band_ = SearchBand(pair_, seeds_, links_);
  LearnNearbyNames();
  PinCertainTokens(inserted);
}

// Pins each token that, like all its neighbours, is a certain link or clear boilerplate.
void Model::PinCertainTokens(const std::vector<float>& inserted) {
  const int32_t tokens = pair_.generated.size();
  const auto is_certain = [&](int32_t token) {
    const int32_t symbol = pair_.generated.symbols[token];
    const Link link = links_.Best(token);
    if (link.probability >= kCertain) return coverage_[link.source] < 2 - kCertain;
    return inserted[token] >= kCertain && (insertion_[token] >= kMinBoilerplateProbability ||
                                           (IsWord(symbol) && !pair_.IsName(symbol)));
  };
  int32_t run = 0;
  for (int32_t token = 0; token < tokens; ++token) {
    run = is_certain(token) ? run + 1 : 0;
    if (run <= 2 * kPinMarginTokens) continue;
    const int32_t middle = token - kPinMarginTokens;
    pinned_[middle] = inserted[middle] > 0.5F ? kNoSource : links_.Best(middle).source;
  }
}

void Model::LearnNearbyNames() {
  struct Outcome {
    int32_t symbol = -1;
    float probability = 0;
  };
  std::vector<Outcome> outcomes(pair_.source.size());
  for (int32_t token = 0; token < pair_.generated.size(); ++token) {
    const Link link = links_.Best(token);
    if (link.probability > std::max(outcomes[link.source].probability, 0.5F)) {
      outcomes[link.source] = {pair_.generated.symbols[token], link.probability};
    }
  }
  nearby_names_.assign(pair_.source.size(), {});
  for (const int side : {0, 1}) {
    std::vector<int32_t> latest(pair_.symbols(), kNoSource);
    for (int32_t step = 0; step < pair_.source.size(); ++step) {
      const int32_t source = side == 0 ? step : pair_.source.size() - 1 - step;
      const int32_t symbol = pair_.source.symbols[source];
      if (!IsWord(symbol)) continue;
      if (const int32_t other = latest[symbol]; other != kNoSource) {
        const float nearness = std::abs(source - other) <= kNearbyNameTokens ? 1 : 0.4F;
        nearby_names_[source].symbols[side] = outcomes[other].symbol;
        nearby_names_[source].weights[side] =
            kNearbyNameWeight * nearness * outcomes[other].probability;
      }
      if (outcomes[source].symbol >= 0) latest[symbol] = source;
    }
  }
}

float Model::EmissionWeight(int32_t symbol, int32_t source) const {
  const int32_t original = pair_.source.symbols[source];
  if (!IsWord(symbol)) return 1;
  float weight = std::max(renamed_[original], renaming_ / 2) *
                 std::max(new_name_[symbol], renaming_ * kRareName);
  if (original == symbol) weight += 1 - renamed_[original];
  if (!learned_) return weight;
  const NearbyNames& nearby = nearby_names_[source];
  weight *= 1 - nearby.weights[0] - nearby.weights[1];
  if (nearby.symbols[0] == symbol) weight += nearby.weights[0];
  if (nearby.symbols[1] == symbol) weight += nearby.weights[1];
  return weight;
}

// A word may be a new name for the source word next to a neighbour's link, whatever the counts say.
void Model::AddGapCandidates(int32_t token, std::vector<Candidate>& candidates) const {
  for (const int32_t side : {-1, 1}) {
    if (token + side < 0 || token + side == pair_.generated.size()) continue;
    for (const Link link : links_.Of(token + side)) {
      const int32_t source = link.source - side;
      if (source < 0 || source == pair_.source.size()) continue;
      if (!IsWord(pair_.source.symbols[source])) continue;
      const auto at = std::ranges::lower_bound(candidates, source, {}, &Candidate::source);
      if (at != candidates.end() && at->source == source) continue;
      const float weight = EmissionWeight(pair_.generated.symbols[token], source);
      if (weight > 0) candidates.insert(at, {source, weight});
    }
  }
}

void Model::Candidates(int32_t token, std::vector<Candidate>& candidates) const {
  candidates.clear();
  const int32_t symbol = pair_.generated.symbols[token];
  const auto add = [&](int32_t source) {
    candidates.push_back({source, EmissionWeight(symbol, source)});
  };
  const std::span<const int32_t> equals = occurrences_.Of(symbol);
  const bool is_new = new_name_[symbol] > 0 && pair_.IsName(symbol);
  if (!is_new && IsWord(symbol) && equals.size() <= 4) {
    // A rare word is searched for in the whole source, also outside the band.
    std::ranges::for_each(equals, add);
  } else {
    auto equal = equals.begin();
    auto other = renamable_.begin();
    for (const Range interval : band_.Of(token)) {
      equal = std::lower_bound(equal, equals.end(), interval.begin);
      if (is_new) other = std::lower_bound(other, renamable_.end(), interval.begin);
      for (; is_new && other != renamable_.end() && *other < interval.end; ++other) {
        for (; equal != equals.end() && *equal < *other; ++equal) add(*equal);
        if (pair_.source.symbols[*other] != symbol) add(*other);
      }
      for (; equal != equals.end() && *equal < interval.end; ++equal) add(*equal);
    }
  }
  if (!learned_) return;
  if (IsWord(symbol)) AddGapCandidates(token, candidates);
  const std::span<const Link> previous = links_.Of(token);
  for (Candidate& candidate : candidates) {
    float others = coverage_[candidate.source];
    for (const Link link : previous)
      others -= link.source == candidate.source ? link.probability : 0;
    candidate.weight *= std::max(1 - others, kCoveredFactor);
  }
}

}  // namespace treefall::tokens
