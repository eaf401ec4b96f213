#include "analysis/remap/tokens/model.h"

#include <algorithm>
#include <numeric>
#include <utility>

namespace treefall::tokens {
namespace {

// How many observations a guess is worth, when insertions are learned.
constexpr float kInsertionPrior = 3;
// Any token may be inserted or renamed: this share of its count is taken to be.
constexpr float kBackground = 0.02F;
constexpr float kLeastRenamed = 0.03F;
constexpr float kPrecedentWeight = 0.4F;
constexpr int32_t kPrecedentReach = 200;
// What is left of a source token's weight once another generated token has taken it.
constexpr float kTaken = 0.2F;
constexpr int32_t kEchoReach = 10;
// A token is as free to be inserted as its context says once this share of its like seem to be.
constexpr float kPlainlyInserted = 0.4F;
constexpr float kLeastFreedom = 0.02F;
constexpr float kLeastWordFreedom = 0.005F;
constexpr float kSure = 0.97F;
constexpr int32_t kSettlingMargin = 3;
constexpr float kPlainBoilerplate = 0.02F;
constexpr float kRareName = 0.003F;

std::vector<bool> Echoes(const Pair& pair) {
  std::vector<int32_t> latest(pair.symbols(), -kEchoReach - 1);
  std::vector<bool> echoes(pair.generated.size());
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const int32_t symbol = pair.generated.symbols[token];
    echoes[token] = IsWord(symbol) && token - std::exchange(latest[symbol], token) <= kEchoReach;
  }
  return echoes;
}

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

}  // namespace

Model::Model(const Pair& pair, const ShortGrams& grams, const Regions& regions)
    : pair_(pair),
      grams_(grams),
      regions_(regions),
      occurrences_(grams.one),
      zones_(pair, regions),
      movement_(pair, grams),
      settled_(regions.fixed),
      echoes_(Echoes(pair)),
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
  LimitInsertion({}, {});
  std::ranges::replace(settled_, kNowhere, kOpen);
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

// Boilerplate around an author's word makes that word look like boilerplate too. But a token is
// hardly inserted if the source has one for each of its like, not counting echoes.
void Model::LimitInsertion(const std::vector<float>& inserted, const std::vector<float>& gained) {
  const std::vector<int32_t>& symbols = pair_.generated.symbols;
  std::vector<float> firsts(pair_.symbols());
  std::vector<float> inserted_firsts(pair_.symbols());
  for (size_t token = 0; token < symbols.size(); ++token) {
    if (echoes_[token]) continue;
    ++firsts[symbols[token]];
    if (!inserted.empty()) inserted_firsts[symbols[token]] += inserted[token];
  }
  for (size_t token = 0; token < symbols.size(); ++token) {
    const int32_t symbol = symbols[token];
    const float count = echoes_[token] ? grams_.one.in_generated[symbol] : firsts[symbol];
    float spare = std::max(count - grams_.one.in_source[symbol], 0.0F);
    if (!gained.empty()) spare = std::max(spare - gained[symbol], 0.0F);
    // Words that were missed once would vouch for each other, so only punctuation learns this.
    if (!inserted.empty() && !IsWord(symbol)) {
      spare = std::max(spare, inserted_firsts[symbol] - inserted[token]);
    }
    const float share = spare / count;
    const float freedom = IsWord(symbol)
                              ? std::max(share * share / kPlainlyInserted, kLeastWordFreedom)
                              : std::max(share / kPlainlyInserted, kLeastFreedom);
    insertion_[token] *= std::min(freedom, 1.0F);
  }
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
  const float all_lost = std::accumulate(lost.begin() + kFirstWord, lost.end(), 0.0F);
  renaming_ = all_lost / std::accumulate(kept.begin() + kFirstWord, kept.end(), all_lost + 1);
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
  LimitInsertion(inserted, gained);
  movement_.Learn(links_, claims_);
  zones_ = Zones(pair_, regions_, links_);
  LearnPrecedents();
  Settle(inserted);
}

// A token is settled if it and those around it are sure copies or plain boilerplate.
void Model::Settle(const std::vector<float>& inserted) {
  const int32_t tokens = pair_.generated.size();
  const auto is_sure = [&](int32_t token) {
    const int32_t symbol = pair_.generated.symbols[token];
    const Link link = links_.Best(token);
    if (link.chance >= kSure) return claims_[link.source] < 2 - kSure;
    return inserted[token] >= kSure &&
           (insertion_[token] >= kPlainBoilerplate || (IsWord(symbol) && !pair_.IsName(symbol)));
  };
  int32_t run = 0;
  for (int32_t token = 0; token < tokens; ++token) {
    run = is_sure(token) ? run + 1 : 0;
    if (run <= 2 * kSettlingMargin) continue;
    const int32_t middle = token - kSettlingMargin;
    settled_[middle] = inserted[middle] > 0.5F ? kNowhere : links_.Best(middle).source;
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
  if (!IsWord(symbol)) return 1;
  float weight = std::max(renamed_[original], renaming_ / 2) *
                 std::max(new_name_[symbol], renaming_ * kRareName);
  if (original == symbol) weight += 1 - renamed_[original];
  if (!learned_) return weight;
  const Precedents& precedents = precedents_[source];
  weight *= 1 - precedents.weights[0] - precedents.weights[1];
  if (precedents.symbols[0] == symbol) weight += precedents.weights[0];
  if (precedents.symbols[1] == symbol) weight += precedents.weights[1];
  return weight;
}

// Whatever the counts say, a word may be a new name for the one that its neighbours lie beside.
void Model::AddSlots(int32_t token, std::vector<Candidate>& candidates) const {
  for (const int32_t side : {-1, 1}) {
    if (token + side < 0 || token + side == pair_.generated.size()) continue;
    for (const Link link : links_.Of(token + side)) {
      const int32_t source = link.source - side;
      if (source < 0 || source == pair_.source.size()) continue;
      if (!IsWord(pair_.source.symbols[source])) continue;
      const auto at = std::ranges::lower_bound(candidates, source, {}, &Candidate::source);
      if (at != candidates.end() && at->source == source) continue;
      const float weight = Weight(pair_.generated.symbols[token], source);
      if (weight > 0) candidates.insert(at, {source, weight});
    }
  }
}

void Model::Candidates(int32_t token, std::vector<Candidate>& candidates) const {
  candidates.clear();
  const int32_t symbol = pair_.generated.symbols[token];
  const auto add = [&](int32_t source) { candidates.push_back({source, Weight(symbol, source)}); };
  const std::span<const int32_t> equals = occurrences_.Of(symbol);
  const bool is_new = new_name_[symbol] > 0 && pair_.IsName(symbol);
  if (!is_new && IsWord(symbol) && equals.size() <= 4) {
    // A rare word is worth finding wherever it is.
    std::ranges::for_each(equals, add);
  } else {
    auto equal = equals.begin();
    auto other = renamable_.begin();
    for (const Range stretch : zones_.Of(token)) {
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
  if (IsWord(symbol)) AddSlots(token, candidates);
  const std::span<const Link> own = links_.Of(token);
  for (Candidate& candidate : candidates) {
    float others = claims_[candidate.source];
    for (const Link link : own) others -= link.source == candidate.source ? link.chance : 0;
    candidate.weight *= std::max(1 - others, kTaken);
  }
}

}  // namespace treefall::tokens
