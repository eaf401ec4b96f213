#include "analysis/remap/tokens/reliability.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdlib>
#include <functional>
#include <numeric>
#include <string_view>

namespace treefall::tokens {
namespace {

constexpr float kMinLinkProbability = 0.5F;
// A chain ends at a move over this many linked source words, or after this many other tokens.
constexpr int32_t kMaxDetourWords = 12;
constexpr int32_t kMaxGapTokens = 256;
// In copied words: the cost of each extra chain, and the score at which a chain is fully reliable.
constexpr float kChainCost = 3;
constexpr float kReliableChainScore = 7;
// Tiny texts often match by accident. With this many shared words, a pair counts as half tiny.
constexpr float kFewWords = 16;
// Reliability is 0 up to these shares, and rises to 1 over the next kRampWidth.
constexpr float kMinOrder = 0.2F;
constexpr float kMoreOrderIfTiny = 0.5F;
constexpr float kMinOverlap = 0.15F;
constexpr float kMoreOverlapIfTiny = 0.15F;
constexpr float kRampWidth = 0.2F;
// If the two shares sum to less than this, the match is partial. The source may be one file of a
// bundle, an older version, or another file that began as a copy of the right one.
constexpr float kMinFullMatch = 1.35F;
constexpr float kLessIfTiny = 0.8F;
constexpr float kPartialMatchFactor = 0.85F;
constexpr float kCommonWordWeight = 0.05F;
constexpr float kMinVocabulary = 0.3F;
constexpr float kRepetitiveFactor = 0.3F;

// Unrelated programs in most languages share these words.
constexpr std::array<std::string_view, 30> kCommonWords = {
    "0",     "1",    "2",    "and",   "as",     "class",    "const", "def",    "else", "false",
    "False", "for",  "from", "if",    "in",     "function", "is",    "import", "let",  "None",
    "not",   "null", "or",   "print", "return", "self",     "this",  "true",   "True", "var"};

float Ramp(float value, float low, float width) {
  return std::clamp((value - low) / width, 0.0F, 1.0F);
}

// A range of generated tokens whose links are collinear: in source order, except for short detours.
struct Chain {
  Range tokens;
  float score = 0;  // Counts linked words. Rare words count more, and renamed ones less.
  float detours = 0;
};

// The likely source token of each generated token, or kNoSource. If several generated tokens divide
// the probability of one source token among them, the most probable of them gets it.
std::vector<int32_t> Origins(const TextPair& pair, const Links& links) {
  struct Coverage {
    float sum = 0;
    float largest = 0;
    int32_t token = 0;
  };
  std::vector<Coverage> coverage(pair.source.size());
  std::vector<int32_t> origins(pair.generated.size(), kNoSource);
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const Link link = links.Best(token);
    if (link.probability > kMinLinkProbability) origins[token] = link.source;
    Coverage& covered = coverage[link.source];
    covered.sum += link.probability;
    if (link.probability > covered.largest) covered = {covered.sum, link.probability, token};
  }
  for (int32_t source = 0; source < pair.source.size(); ++source) {
    if (coverage[source].sum > kMinLinkProbability) origins[coverage[source].token] = source;
  }
  return origins;
}

// Measures how similar the two texts are under an alignment.
class Similarity {
 public:
  Similarity(const TextPair& pair, const Ngrams& unigrams, const Links& links)
      : pair_(pair), unigrams_(unigrams), origins_(Origins(pair, links)) {}

  // Only words count, since punctuation matches between any two programs.
  std::vector<Chain> Chains() const {
    const std::vector<TokenPosition>& positions = pair_.source.positions;
    std::vector<int32_t> linked_before(positions.size() + 1);
    for (int32_t token = 0; token < pair_.generated.size(); ++token) {
      if (IsLinkedWord(token)) linked_before[origins_[token] + 1] = 1;
    }
    std::partial_sum(linked_before.begin(), linked_before.end(), linked_before.begin());
    std::vector<Chain> chains;
    int32_t last = 0;
    for (int32_t token = 0; token < pair_.generated.size(); ++token) {
      if (!IsLinkedWord(token)) continue;
      const int32_t source = origins_[token];
      const int32_t passed = std::abs(linked_before[source] - linked_before[last]);
      if (chains.empty() || passed > kMaxDetourWords ||
          token - chains.back().tokens.end > kMaxGapTokens) {
        chains.push_back({.tokens = {token, token}});
      } else if (IsDetour(last, source, linked_before)) {
        ++chains.back().detours;
      }
      const int32_t symbol = pair_.generated.symbols[token];
      const bool is_rare = unigrams_.in_generated[symbol] == 1 && unigrams_.in_source[symbol] == 1;
      chains.back().score += !IsCopiedWord(token) ? 0.5F : is_rare ? 3 : 1;
      chains.back().tokens.end = token + 1;
      last = source;
    }
    return chains;
  }

  // How many words the texts have in common, counting repeats.
  float SharedWords() const {
    float shared = 0;
    for (int32_t symbol = kFirstWord; symbol < pair_.symbols(); ++symbol) {
      shared += std::min(unigrams_.in_generated[symbol], unigrams_.in_source[symbol]);
    }
    return shared;
  }

  // The number of source words that were copied in order, minus a cost for each break in the order.
  // A file that merely has the same vocabulary matches in short fragments, which score 0.
  float WordsInOrder(std::vector<Chain> chains) const {
    std::ranges::sort(chains, std::greater(),
                      [](const Chain& chain) { return chain.score - chain.detours; });
    std::vector<bool> taken(pair_.source.size());
    float sum = 0;
    for (const Chain& chain : chains) {
      float words = &chain == chains.data() ? -chain.detours : -chain.detours - kChainCost;
      for (int32_t token = chain.tokens.begin; token < chain.tokens.end; ++token) {
        if (!IsCopiedWord(token) || taken[origins_[token]]) continue;
        taken[origins_[token]] = true;
        ++words;
      }
      sum += std::max(words, 0.0F);
    }
    return sum;
  }

  // The share of the smaller vocabulary that was copied. It is low for a file that merely has the
  // same structure, as two programs in one language may.
  float VocabularyOverlap() const {
    std::vector<float> copied(pair_.symbols());
    for (int32_t token = 0; token < pair_.generated.size(); ++token) {
      float& credit = copied[pair_.generated.symbols[token]];
      credit = std::max(credit, IsCopy(token) ? 1 : IsSyntheticName(token) ? 0.6F : 0);
    }
    float shared = 0;
    float in_source = 0;
    float in_generated = 0;
    for (int32_t symbol = 0; symbol < pair_.symbols(); ++symbol) {
      const bool is_common =
          !IsWord(symbol) || std::ranges::count(kCommonWords, pair_.spellings[symbol]) > 0;
      const float weight = is_common ? kCommonWordWeight : 1;
      shared += weight * copied[symbol];
      if (unigrams_.in_source[symbol] > 0) in_source += weight;
      if (unigrams_.in_generated[symbol] > 0) in_generated += weight;
    }
    return shared / std::max(std::min(in_source, in_generated), kMinVocabulary);
  }

 private:
  bool IsLinkedWord(int32_t token) const {
    return IsWord(pair_.generated.symbols[token]) && origins_[token] != kNoSource;
  }

  bool IsCopy(int32_t token) const {
    return origins_[token] != kNoSource &&
           pair_.source.symbols[origins_[token]] == pair_.generated.symbols[token];
  }

  bool IsCopiedWord(int32_t token) const { return IsLinkedWord(token) && IsCopy(token); }

  // A detour moves to an earlier line, or skips lines that have linked words. Order within a line
  // is ignored, since another syntax may change it.
  bool IsDetour(int32_t from, int32_t to, const std::vector<int32_t>& linked_before) const {
    const std::vector<TokenPosition>& positions = pair_.source.positions;
    if (positions[to].line <= positions[from].line + 1)
      return positions[to].line < positions[from].line;
    return linked_before[TokensOfLine(positions, positions[to].line).begin] >
           linked_before[TokensOfLine(positions, positions[from].line).end];
  }

  // Whether this is a name such as `a` or `v1` that replaces a word between the same neighbours.
  bool IsSyntheticName(int32_t token) const {
    if (!IsLinkedWord(token) || !pair_.IsName(pair_.generated.symbols[token])) return false;
    const std::string& name = pair_.spellings[pair_.generated.symbols[token]];
    const std::string& original = pair_.spellings[pair_.source.symbols[origins_[token]]];
    const bool is_numbered = name.back() >= '0' && name.back() <= '9';
    const auto is_beside = [&](int32_t side) {
      return token + side < 0 || token + side == pair_.generated.size() ||
             origins_[token + side] == origins_[token] + side;
    };
    return (is_numbered || (name.size() <= 2 && name.size() < original.size())) && is_beside(-1) &&
           is_beside(1);
  }

  const TextPair& pair_;
  const Ngrams& unigrams_;
  const std::vector<int32_t> origins_;
};

}  // namespace

std::vector<float> Reliability(const TextPair& pair, const ShortNgrams& ngrams,
                               const SeedMatches& seeds, const Links& links) {
  const Similarity similarity(pair, ngrams.unigrams, links);
  const std::vector<Chain> chains = similarity.Chains();
  const float shared = similarity.SharedWords();
  const float tininess = kFewWords / (kFewWords + shared);
  const float order = shared == 0 ? 1 : similarity.WordsInOrder(chains) / shared;
  const float overlap = similarity.VocabularyOverlap();
  const float completeness =
      Ramp(order + overlap, kMinFullMatch - kLessIfTiny * tininess, kRampWidth);
  const float overall = Ramp(order, kMinOrder + kMoreOrderIfTiny * tininess, kRampWidth) *
                        Ramp(overlap, kMinOverlap + kMoreOverlapIfTiny * tininess, kRampWidth) *
                        std::lerp(kPartialMatchFactor, 1.0F, completeness);

  // A token between two chains gets the reliability of the better one.
  std::vector<float> reliability(pair.generated.size());
  float needed = 0.5F;
  for (const Chain& chain : chains) {
    needed = std::clamp(0.7F * (chain.score - chain.detours), needed, kReliableChainScore);
  }
  for (size_t index = 0; index < chains.size(); ++index) {
    const Chain& chain = chains[index];
    const float factor = overall * Ramp(chain.score - chain.detours, 0, needed);
    const int32_t end =
        index + 1 < chains.size() ? chains[index + 1].tokens.begin : pair.generated.size();
    for (int32_t token = index > 0 ? chains[index - 1].tokens.end : 0; token < end; ++token) {
      reliability[token] = std::max(reliability[token], factor);
    }
  }
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    if (seeds.repetitive[token / kBlockTokens]) reliability[token] *= kRepetitiveFactor;
  }
  return reliability;
}

}  // namespace treefall::tokens
