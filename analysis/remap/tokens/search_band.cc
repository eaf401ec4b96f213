#include "analysis/remap/tokens/search_band.h"

#include <algorithm>
#include <cstdlib>
#include <functional>
#include <utility>

namespace treefall::tokens {
namespace {

// The minimum length at which an exact match is fixed: if part of it occurs once in each text, and
// if it only occurs equally often in both.
constexpr int32_t kMinUniqueMatch = 32;
constexpr int32_t kMinRepeatedMatch = 256;
// The ends of a match may agree by accident, so the HMM aligns them.
constexpr int32_t kMatchEndTokens = 8;
constexpr int32_t kShapeVoteDivisor =
    3;  // Shapes vote only if over one token in this many is not fixed.

constexpr size_t kMaxVotedOccurrences = 12;
constexpr size_t kMaxBlocks = 14;
constexpr float kMinBlockVotes = 0.3F;
constexpr float kMinShareOfBest = 0.04F;
// Fewer blocks are searched if the generated text has more tokens than this.
constexpr int32_t kHugeTextTokens = 500'000;
constexpr size_t kMaxBlocksOfHugeText = 5;
constexpr int32_t kGeneratedSmoothingBlocks = 3;
constexpr int32_t kSourceSmoothingBlocks = 2;

std::vector<int32_t> FixLongMatches(const TextPair& pair, const Ngrams& seeds) {
  const std::vector<int32_t>& generated = pair.generated.symbols;
  const std::vector<int32_t>& source = pair.source.symbols;
  const Occurrences occurrences(seeds);
  std::vector<int32_t> fixed(generated.size(), kNoSource);
  std::vector<int32_t> seen(seeds.id_count());
  int32_t end = 0;
  for (int32_t at = 0; std::cmp_less(at, seeds.generated.size()); ++at) {
    const int32_t seed = seeds.generated[at];
    const int32_t rank = seen[seed]++;
    if (at < end || seeds.in_source[seed] != seeds.in_generated[seed]) continue;
    const int32_t shift = occurrences.Of(seed)[rank] - at;
    int32_t begin = at;
    while (begin > end && begin + shift > 0 && generated[begin - 1] == source[begin - 1 + shift]) {
      --begin;
    }
    end = at;
    while (end < pair.generated.size() && end + shift < pair.source.size() &&
           generated[end] == source[end + shift]) {
      ++end;
    }
    const bool unique =
        std::any_of(seeds.generated.begin() + at,
                    seeds.generated.begin() + (end - seeds.length + 1), [&](int32_t ngram) {
                      return seeds.in_source[ngram] == 1 && seeds.in_generated[ngram] == 1;
                    });
    if (end - begin < (unique ? kMinUniqueMatch : kMinRepeatedMatch)) continue;
    for (int32_t in = begin + kMatchEndTokens; in < end - kMatchEndTokens; ++in)
      fixed[in] = in + shift;
  }
  return fixed;
}

// Anchors each token that has no position yet and starts an n-gram that is unique in both texts.
void AnchorUniqueNgrams(const Ngrams& ngrams, std::vector<int32_t>& positions) {
  std::vector<int32_t> last(ngrams.id_count());
  for (int32_t at = 0; std::cmp_less(at, ngrams.source.size()); ++at) last[ngrams.source[at]] = at;
  for (size_t at = 0; at < ngrams.generated.size(); ++at) {
    const int32_t ngram = ngrams.generated[at];
    if (positions[at] == kNoSource && ngrams.in_source[ngram] == 1 &&
        ngrams.in_generated[ngram] == 1) {
      positions[at] = last[ngram];
    }
  }
}

struct Vote {
  float weight;
  int32_t block;  // In the source.

  auto operator<=>(const Vote&) const = default;
};

// Sums votes by block. The time depends on the number of votes, not on the number of blocks.
class Tally {
 public:
  explicit Tally(int32_t blocks) : sums_(blocks) {}

  void Add(int32_t block, float weight) {
    if (block < 0 || std::cmp_greater_equal(block, sums_.size())) return;
    if (sums_[block] == 0) touched_.push_back(block);
    sums_[block] += weight;
  }

  // Returns the best blocks, and empties the tally.
  std::vector<Vote> TakeBest(size_t limit) {
    all_.clear();
    for (const int32_t block : touched_) all_.push_back({std::exchange(sums_[block], 0), block});
    touched_.clear();
    if (all_.size() > limit) {
      std::nth_element(all_.begin(), all_.begin() + limit, all_.end(), std::greater());
      all_.resize(limit);
    }
    return all_;
  }

 private:
  std::vector<float> sums_;
  std::vector<int32_t> touched_;
  std::vector<Vote> all_;
};

// For each generated block, its n-grams vote for the source blocks that also contain them.
class BlockVoter {
 public:
  explicit BlockVoter(const TextPair& pair)
      : tally_(pair.source.size() / kBlockTokens + 1),
        votes_((pair.generated.size() + kBlockTokens - 1) / kBlockTokens),
        frequent_(votes_.size()) {}

  void AddVotes(const Ngrams& ngrams, const std::vector<int32_t>& fixed) {
    const Occurrences occurrences(ngrams);
    std::vector<int32_t> seen(ngrams.id_count());
    const auto runs = static_cast<int32_t>(ngrams.generated.size());
    for (int32_t block = 0; block * kBlockTokens < runs; ++block) {
      for (const Vote vote : votes_[block]) tally_.Add(vote.block, vote.weight);
      for (int32_t at = block * kBlockTokens; at < std::min(runs, (block + 1) * kBlockTokens);
           ++at) {
        const int32_t ngram = ngrams.generated[at];
        const int64_t rank = seen[ngram]++;
        const std::span<const int32_t> positions = occurrences.Of(ngram);
        const float weight = 1.0F / std::max(ngrams.in_source[ngram], ngrams.in_generated[ngram]);
        if (fixed[at] != kNoSource) {
          tally_.Add(fixed[at] / kBlockTokens, 1);
        } else if (positions.size() <= kMaxVotedOccurrences) {
          for (const int32_t position : positions) tally_.Add(position / kBlockTokens, weight);
        } else {
          // A frequent n-gram votes only for the source occurrence of the same relative rank.
          tally_.Add(positions[rank * positions.size() / ngrams.in_generated[ngram]] / kBlockTokens,
                     weight);
          if (ngrams.length >= kBlockTokens / 2) ++frequent_[block];
        }
      }
      votes_[block] = tally_.TakeBest(kMaxBlocks);
    }
  }

  // The best source blocks, after smoothing the votes over neighbouring blocks in both texts.
  std::vector<Range> BestIntervals(int32_t block, size_t limit, int32_t source_size) {
    const int32_t last = std::min<int32_t>(block + kGeneratedSmoothingBlocks, votes_.size() - 1);
    for (int32_t near = std::max(block - kGeneratedSmoothingBlocks, 0); near <= last; ++near) {
      for (const Vote vote : votes_[near]) {
        tally_.Add(vote.block, vote.weight / (1 << std::abs(near - block)));
      }
    }
    for (const Vote vote : tally_.TakeBest(2 * limit)) {
      for (int32_t step = -kSourceSmoothingBlocks; step <= kSourceSmoothingBlocks; ++step) {
        tally_.Add(vote.block + step, vote.weight / (1 << std::abs(step)));
      }
    }
    std::vector<Vote> best = tally_.TakeBest(limit);
    if (best.empty()) return {};
    const float threshold =
        std::max(std::ranges::max(best).weight * kMinShareOfBest, kMinBlockVotes);
    std::ranges::sort(best, {}, &Vote::block);
    std::vector<Range> intervals;
    for (const Vote vote : best) {
      if (vote.weight < threshold) continue;
      const int32_t begin = vote.block * kBlockTokens;
      if (intervals.empty() || intervals.back().end != begin) intervals.push_back({begin, begin});
      intervals.back().end = std::min(begin + kBlockTokens, source_size);
    }
    return intervals;
  }

  // Whether the block has frequent n-grams, and no rare one locates it or its neighbours.
  bool IsRepetitive(int32_t block) const {
    const int32_t last = std::min<int32_t>(block + kGeneratedSmoothingBlocks, votes_.size() - 1);
    for (int32_t near = std::max(block - kGeneratedSmoothingBlocks, 0); near <= last; ++near) {
      if (std::ranges::any_of(votes_[near], [](Vote vote) { return vote.weight >= 1; })) {
        return false;
      }
    }
    return frequent_[block] > 0;
  }

 private:
  Tally tally_;
  std::vector<std::vector<Vote>> votes_;
  std::vector<int32_t> frequent_;
};

// The whole source is searched if the product of the two token counts is at most this.
constexpr int64_t kMaxUnbandedCells = 150'000;
constexpr int32_t kMinAnchorSpacing = 6;
// Two anchors are consistent only if the second is at most this far ahead in the source.
constexpr int32_t kMaxAnchorGap = 400;
// An anchor is kept if it is consistent with two of its neighbours, of this many on each side.
constexpr int32_t kAnchorNeighbours = 3;
constexpr int32_t kBandMargin = 12;
// Where a run of consistent anchors ends: how much source to search, and for how many tokens.
constexpr int32_t kExtensionWidth = 64;
constexpr int32_t kExtensionTokens = 96;
constexpr int32_t kOutlierTokens = 16;
constexpr float kMinAnchorProbability = 0.9F;

bool AreConsistent(Anchor first, Anchor second) {
  const int32_t advance = second.source - first.source;
  return advance >= -kBandMargin / 2 && advance <= kMaxAnchorGap &&
         second.token - first.token <= 4 * kBlockTokens + 8 * advance;
}

std::vector<Anchor> FilterAnchors(const std::vector<Anchor>& all) {
  std::vector<Anchor> spaced;
  for (const Anchor anchor : all) {
    if (spaced.empty() || anchor.token - spaced.back().token >= kMinAnchorSpacing) {
      spaced.push_back(anchor);
    }
  }
  std::vector<Anchor> kept;
  const auto count = static_cast<int32_t>(spaced.size());
  for (int32_t at = 0; at < count; ++at) {
    int support = 0;
    for (int32_t step = 1; step <= kAnchorNeighbours; ++step) {
      support += at >= step && AreConsistent(spaced[at - step], spaced[at]);
      support += at + step < count && AreConsistent(spaced[at], spaced[at + step]);
    }
    if (support >= 2) kept.push_back(spaced[at]);
  }
  return kept;
}

}  // namespace

SeedMatches FindSeedMatches(const TextPair& pair, const ShortNgrams& ngrams) {
  const int32_t blocks = (pair.generated.size() + kBlockTokens - 1) / kBlockTokens;
  const Ngrams six = Concatenate(ngrams.trigrams, ngrams.trigrams);
  SeedMatches seeds{.fixed = FixLongMatches(pair, Concatenate(six, six))};
  const auto [three_words, six_words] = SharedWordNgrams(ngrams.unigrams);
  BlockVoter voter(pair);
  std::vector<int32_t> positions = seeds.fixed;
  for (const Ngrams* runs : {&six, &six_words, &three_words, &ngrams.trigrams, &ngrams.unigrams}) {
    voter.AddVotes(*runs, seeds.fixed);
    AnchorUniqueNgrams(*runs, positions);
  }
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    if (positions[token] != kNoSource) seeds.anchors.push_back({token, positions[token]});
  }
  // If most tokens are fixed, then little was renamed, and shapes would add no information.
  if (std::ranges::count(seeds.fixed, kNoSource) > pair.generated.size() / kShapeVoteDivisor) {
    Ngrams shapes = TokenShapes(pair);
    while (shapes.length < kBlockTokens / 2) shapes = Concatenate(shapes, shapes);
    voter.AddVotes(shapes, seeds.fixed);
  }
  const size_t limit = pair.generated.size() > kHugeTextTokens ? kMaxBlocksOfHugeText : kMaxBlocks;
  for (int32_t block = 0; block < blocks; ++block) {
    seeds.intervals.push_back(voter.BestIntervals(block, limit, pair.source.size()));
    seeds.repetitive.push_back(voter.IsRepetitive(block));
  }
  return seeds;
}

SearchBand::SearchBand(const TextPair& pair, const SeedMatches& seeds) {
  Build(pair, seeds, FilterAnchors(seeds.anchors), std::vector(seeds.intervals.size(), true));
}

SearchBand::SearchBand(const TextPair& pair, const SeedMatches& seeds, const Links& links) {
  std::vector<Anchor> anchors;
  std::vector<bool> searched(seeds.intervals.size());
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const Link link = links.Best(token);
    const int32_t symbol = pair.generated.symbols[token];
    if (link.probability == 0 || pair.source.symbols[link.source] != symbol) continue;
    if (IsWord(symbol) && links.Inserted(token) < kMinAnchorProbability)
      searched[token / kBlockTokens] = true;
    if (link.probability >= kMinAnchorProbability) anchors.push_back({token, link.source});
  }
  Build(pair, seeds, FilterAnchors(anchors), searched);
}

void SearchBand::Build(const TextPair& pair, const SeedMatches& seeds,
                       const std::vector<Anchor>& anchors, const std::vector<bool>& searched) {
  const int32_t tokens = pair.generated.size();
  std::vector<Range> intervals;
  const auto search = [&](int32_t begin, int32_t end) {
    intervals.push_back({std::max(begin, 0), std::min(end, pair.source.size())});
  };
  if (int64_t{tokens} * pair.source.size() <= kMaxUnbandedCells) {
    search(0, pair.source.size());
    Add(tokens, intervals);
    return;
  }
  bands_.reserve(tokens);
  // An outlying anchor is either an accident or a small piece of moved code, so search near it too.
  const auto add_with_outliers = [&](int32_t end) {
    const auto begin = static_cast<int32_t>(bands_.size());
    auto outlier =
        std::ranges::lower_bound(seeds.anchors, begin - kOutlierTokens, {}, &Anchor::token);
    for (; outlier != seeds.anchors.end() && outlier->token < end + kBandMargin; ++outlier) {
      const auto holds = [&](Range interval) {
        return interval.begin <= outlier->source && outlier->source < interval.end;
      };
      if (std::ranges::any_of(intervals, holds)) continue;
      search(outlier->source - 2 * kBandMargin, outlier->source + kExtensionWidth);
    }
    Add(end, intervals);
  };
  for (size_t next = 0; next <= anchors.size(); ++next) {
    const Anchor* before = next > 0 ? &anchors[next - 1] : nullptr;
    const Anchor* after = next < anchors.size() ? &anchors[next] : nullptr;
    const int32_t end = after != nullptr ? after->token : tokens;
    const bool is_bounded = before != nullptr && after != nullptr && AreConsistent(*before, *after);
    while (std::cmp_less(bands_.size(), end)) {
      const auto at = static_cast<int32_t>(bands_.size());
      if (is_bounded) {
        // An anchor may be slightly off, as among similar lines, so search near the next ones too.
        const Anchor first = anchors[next > 1 ? next - 2 : 0];
        const Anchor last = anchors[std::min(next + 1, anchors.size() - 1)];
        search(before->source - kBandMargin, after->source + kBandMargin);
        search(first.source, first.source + 2 * kBandMargin);
        search(last.source - 2 * kBandMargin, last.source + 1);
      } else {
        if (searched[at / kBlockTokens]) intervals = seeds.intervals[at / kBlockTokens];
        if (before != nullptr && at - before->token < kExtensionTokens) {
          search(before->source - kBandMargin, before->source + kExtensionWidth);
        }
        if (after != nullptr && after->token - at < kExtensionTokens) {
          search(after->source - kExtensionWidth, after->source + kBandMargin);
        }
      }
      add_with_outliers(std::min(end, (at / kBlockTokens + 1) * kBlockTokens));
    }
  }
}

void SearchBand::Add(int32_t end, std::vector<Range>& intervals) {
  std::ranges::sort(intervals, {}, &Range::begin);
  const size_t first = intervals_.size();
  for (const Range interval : intervals) {
    if (intervals_.size() > first && interval.begin <= intervals_.back().end) {
      intervals_.back().end = std::max(intervals_.back().end, interval.end);
    } else {
      intervals_.push_back(interval);
    }
  }
  bands_.resize(end, {static_cast<int32_t>(first), static_cast<int32_t>(intervals_.size())});
  intervals.clear();
}

}  // namespace treefall::tokens
