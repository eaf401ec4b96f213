#include "analysis/remap/tokens/search_band.h"

#include <algorithm>
#include <cstdlib>
#include <functional>
#include <utility>

namespace treefall::tokens {
namespace {

// An exact run is fixed from this length if part of it occurs once in each text, and from the
// greater length if it only occurs equally often in both.
constexpr int32_t kUniqueRun = 32;
constexpr int32_t kRepeatedRun = 256;
// The ends of a run can match by chance, so they are left to the model.
constexpr int32_t kLooseEnd = 8;
constexpr int32_t kFewLoose = 3;  // One token in this many.

constexpr size_t kMostOccurrences = 12;
constexpr size_t kBestBlocks = 14;
constexpr float kLeastVotes = 0.3F;
constexpr float kLeastShareOfBest = 0.04F;
// Past this many generated tokens, fewer blocks are searched.
constexpr int32_t kHugeText = 500'000;
constexpr size_t kBestBlocksOfHugeText = 5;
constexpr int32_t kBlurAlongGenerated = 3;
constexpr int32_t kBlurAlongSource = 2;

std::vector<int32_t> FixLongRuns(const Pair& pair, const Grams& seeds) {
  const std::vector<int32_t>& generated = pair.generated.symbols;
  const std::vector<int32_t>& source = pair.source.symbols;
  const Occurrences occurrences(seeds);
  std::vector<int32_t> fixed(generated.size(), kNowhere);
  std::vector<int32_t> seen(seeds.kinds());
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
    const bool unique = std::any_of(
        seeds.generated.begin() + at, seeds.generated.begin() + (end - seeds.length + 1),
        [&](int32_t gram) { return seeds.in_source[gram] == 1 && seeds.in_generated[gram] == 1; });
    if (end - begin < (unique ? kUniqueRun : kRepeatedRun)) continue;
    for (int32_t in = begin + kLooseEnd; in < end - kLooseEnd; ++in) fixed[in] = in + shift;
  }
  return fixed;
}

// Gives a place to each token that has none yet, and starts a run that occurs once in each text.
void PlaceUniqueRuns(const Grams& grams, std::vector<int32_t>& places) {
  std::vector<int32_t> last(grams.kinds());
  for (int32_t at = 0; std::cmp_less(at, grams.source.size()); ++at) last[grams.source[at]] = at;
  for (size_t at = 0; at < grams.generated.size(); ++at) {
    const int32_t gram = grams.generated[at];
    if (places[at] == kNowhere && grams.in_source[gram] == 1 && grams.in_generated[gram] == 1) {
      places[at] = last[gram];
    }
  }
}

struct Vote {
  float weight;
  int32_t block;  // Of the source.

  auto operator<=>(const Vote&) const = default;
};

// Sums votes by block, in time that depends only on their number.
class Tally {
 public:
  explicit Tally(int32_t blocks) : sums_(blocks) {}

  void Add(int32_t block, float weight) {
    if (block < 0 || std::cmp_greater_equal(block, sums_.size())) return;
    if (sums_[block] == 0) touched_.push_back(block);
    sums_[block] += weight;
  }

  // Empties the tally.
  std::vector<Vote> TakeBest(size_t most) {
    all_.clear();
    for (const int32_t block : touched_) all_.push_back({std::exchange(sums_[block], 0), block});
    touched_.clear();
    if (all_.size() > most) {
      std::nth_element(all_.begin(), all_.begin() + most, all_.end(), std::greater());
      all_.resize(most);
    }
    return all_;
  }

 private:
  std::vector<float> sums_;
  std::vector<int32_t> touched_;
  std::vector<Vote> all_;
};

// Lets the runs that a block of generated code shares with the source vote for blocks there.
class Election {
 public:
  explicit Election(const Pair& pair)
      : tally_(pair.source.size() / kBlock + 1),
        votes_((pair.generated.size() + kBlock - 1) / kBlock),
        frequent_(votes_.size()) {}

  void Hear(const Grams& grams, const std::vector<int32_t>& fixed) {
    const Occurrences occurrences(grams);
    std::vector<int32_t> seen(grams.kinds());
    const auto runs = static_cast<int32_t>(grams.generated.size());
    for (int32_t block = 0; block * kBlock < runs; ++block) {
      for (const Vote vote : votes_[block]) tally_.Add(vote.block, vote.weight);
      for (int32_t at = block * kBlock; at < std::min(runs, (block + 1) * kBlock); ++at) {
        const int32_t gram = grams.generated[at];
        const int64_t rank = seen[gram]++;
        const std::span<const int32_t> places = occurrences.Of(gram);
        const float weight = 1.0F / std::max(grams.in_source[gram], grams.in_generated[gram]);
        if (fixed[at] != kNowhere) {
          tally_.Add(fixed[at] / kBlock, 1);
        } else if (places.size() <= kMostOccurrences) {
          for (const int32_t place : places) tally_.Add(place / kBlock, weight);
        } else {
          // Too frequent to vote for each, it votes for the one that is as far through the source.
          tally_.Add(places[rank * places.size() / grams.in_generated[gram]] / kBlock, weight);
          if (grams.length >= kBlock / 2) ++frequent_[block];
        }
      }
      votes_[block] = tally_.TakeBest(kBestBlocks);
    }
  }

  // The best blocks, after each vote has spread to its neighbours in both texts.
  std::vector<Range> Stretches(int32_t block, size_t most, int32_t source_size) {
    const int32_t last = std::min<int32_t>(block + kBlurAlongGenerated, votes_.size() - 1);
    for (int32_t near = std::max(block - kBlurAlongGenerated, 0); near <= last; ++near) {
      for (const Vote vote : votes_[near]) {
        tally_.Add(vote.block, vote.weight / (1 << std::abs(near - block)));
      }
    }
    for (const Vote vote : tally_.TakeBest(2 * most)) {
      for (int32_t step = -kBlurAlongSource; step <= kBlurAlongSource; ++step) {
        tally_.Add(vote.block + step, vote.weight / (1 << std::abs(step)));
      }
    }
    std::vector<Vote> best = tally_.TakeBest(most);
    if (best.empty()) return {};
    const float least = std::max(std::ranges::max(best).weight * kLeastShareOfBest, kLeastVotes);
    std::ranges::sort(best, {}, &Vote::block);
    std::vector<Range> stretches;
    for (const Vote vote : best) {
      if (vote.weight < least) continue;
      const int32_t begin = vote.block * kBlock;
      if (stretches.empty() || stretches.back().end != begin) stretches.push_back({begin, begin});
      stretches.back().end = std::min(begin + kBlock, source_size);
    }
    return stretches;
  }

  // Whether no rare run tells where this block or its neighbours are.
  bool IsRepetitive(int32_t block) const {
    const int32_t last = std::min<int32_t>(block + kBlurAlongGenerated, votes_.size() - 1);
    for (int32_t near = std::max(block - kBlurAlongGenerated, 0); near <= last; ++near) {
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

// A pair with so few pairs of tokens is searched whole.
constexpr int64_t kSmallPair = 150'000;
constexpr int32_t kLeastAnchorSpacing = 6;
// Two anchors agree if the second is at most this far on in the source.
constexpr int32_t kLongestCorridor = 400;
// An anchor is believed if it agrees with two of this many on each side.
constexpr int32_t kWitnesses = 3;
constexpr int32_t kMargin = 12;
// How much source is searched beside an anchor that has no partner, and for how many tokens.
constexpr int32_t kDeadEnd = 64;
constexpr int32_t kDeadEndReach = 96;
constexpr int32_t kStrayReach = 16;
constexpr float kMinZoneProbability = 0.9F;

bool Agree(Anchor first, Anchor second) {
  const int32_t advance = second.source - first.source;
  return advance >= -kMargin / 2 && advance <= kLongestCorridor &&
         second.token - first.token <= 4 * kBlock + 8 * advance;
}

std::vector<Anchor> Believed(const std::vector<Anchor>& all) {
  std::vector<Anchor> spaced;
  for (const Anchor anchor : all) {
    if (spaced.empty() || anchor.token - spaced.back().token >= kLeastAnchorSpacing) {
      spaced.push_back(anchor);
    }
  }
  std::vector<Anchor> believed;
  const auto count = static_cast<int32_t>(spaced.size());
  for (int32_t at = 0; at < count; ++at) {
    int witnesses = 0;
    for (int32_t step = 1; step <= kWitnesses; ++step) {
      witnesses += at >= step && Agree(spaced[at - step], spaced[at]);
      witnesses += at + step < count && Agree(spaced[at], spaced[at + step]);
    }
    if (witnesses >= 2) believed.push_back(spaced[at]);
  }
  return believed;
}

}  // namespace

Regions FindRegions(const Pair& pair, const ShortGrams& grams) {
  const int32_t blocks = (pair.generated.size() + kBlock - 1) / kBlock;
  const Grams six = Joined(grams.three, grams.three);
  Regions regions{.fixed = FixLongRuns(pair, Joined(six, six))};
  const auto [three_words, six_words] = Skeletons(grams.one);
  Election election(pair);
  std::vector<int32_t> places = regions.fixed;
  for (const Grams* runs : {&six, &six_words, &three_words, &grams.three, &grams.one}) {
    election.Hear(*runs, regions.fixed);
    PlaceUniqueRuns(*runs, places);
  }
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    if (places[token] != kNowhere) regions.anchors.push_back({token, places[token]});
  }
  // Where nearly all is fixed, little was renamed, and shapes would say no more than words.
  if (std::ranges::count(regions.fixed, kNowhere) > pair.generated.size() / kFewLoose) {
    Grams shapes = Shapes(pair);
    while (shapes.length < kBlock / 2) shapes = Joined(shapes, shapes);
    election.Hear(shapes, regions.fixed);
  }
  const size_t most = pair.generated.size() > kHugeText ? kBestBlocksOfHugeText : kBestBlocks;
  for (int32_t block = 0; block < blocks; ++block) {
    regions.stretches.push_back(election.Stretches(block, most, pair.source.size()));
    regions.repetitive.push_back(election.IsRepetitive(block));
  }
  return regions;
}

Zones::Zones(const Pair& pair, const Regions& regions) {
  Lay(pair, regions, Believed(regions.anchors), std::vector(regions.stretches.size(), true));
}

Zones::Zones(const Pair& pair, const Regions& regions, const Links& links) {
  std::vector<Anchor> anchors;
  std::vector<bool> searched(regions.stretches.size());
  for (int32_t token = 0; token < pair.generated.size(); ++token) {
    const Link link = links.Best(token);
    const int32_t symbol = pair.generated.symbols[token];
    if (link.chance == 0 || pair.source.symbols[link.source] != symbol) continue;
    if (IsWord(symbol) && links.Inserted(token) < kMinZoneProbability)
      searched[token / kBlock] = true;
    if (link.chance >= kMinZoneProbability) anchors.push_back({token, link.source});
  }
  Lay(pair, regions, Believed(anchors), searched);
}

void Zones::Lay(const Pair& pair, const Regions& regions, const std::vector<Anchor>& anchors,
                const std::vector<bool>& searched) {
  const int32_t tokens = pair.generated.size();
  std::vector<Range> stretches;
  const auto search = [&](int32_t begin, int32_t end) {
    stretches.push_back({std::max(begin, 0), std::min(end, pair.source.size())});
  };
  if (int64_t{tokens} * pair.source.size() <= kSmallPair) {
    search(0, pair.source.size());
    Add(tokens, stretches);
    return;
  }
  zones_.reserve(tokens);
  // A lone anchor that leads elsewhere is an accident, or else a small piece of moved code.
  const auto add_with_strays = [&](int32_t end) {
    const auto begin = static_cast<int32_t>(zones_.size());
    auto stray = std::ranges::lower_bound(regions.anchors, begin - kStrayReach, {}, &Anchor::token);
    for (; stray != regions.anchors.end() && stray->token < end + kMargin; ++stray) {
      const auto holds = [&](Range stretch) {
        return stretch.begin <= stray->source && stray->source < stretch.end;
      };
      if (std::ranges::any_of(stretches, holds)) continue;
      search(stray->source - 2 * kMargin, stray->source + kDeadEnd);
    }
    Add(end, stretches);
  };
  for (size_t next = 0; next <= anchors.size(); ++next) {
    const Anchor* before = next > 0 ? &anchors[next - 1] : nullptr;
    const Anchor* after = next < anchors.size() ? &anchors[next] : nullptr;
    const int32_t end = after != nullptr ? after->token : tokens;
    const bool corridor = before != nullptr && after != nullptr && Agree(*before, *after);
    while (std::cmp_less(zones_.size(), end)) {
      const auto at = static_cast<int32_t>(zones_.size());
      if (corridor) {
        // One anchor may be a little off, as in a run of like lines, so the next ones count too.
        const Anchor first = anchors[next > 1 ? next - 2 : 0];
        const Anchor last = anchors[std::min(next + 1, anchors.size() - 1)];
        search(before->source - kMargin, after->source + kMargin);
        search(first.source, first.source + 2 * kMargin);
        search(last.source - 2 * kMargin, last.source + 1);
      } else {
        if (searched[at / kBlock]) stretches = regions.stretches[at / kBlock];
        if (before != nullptr && at - before->token < kDeadEndReach) {
          search(before->source - kMargin, before->source + kDeadEnd);
        }
        if (after != nullptr && after->token - at < kDeadEndReach) {
          search(after->source - kDeadEnd, after->source + kMargin);
        }
      }
      add_with_strays(std::min(end, (at / kBlock + 1) * kBlock));
    }
  }
}

void Zones::Add(int32_t end, std::vector<Range>& stretches) {
  std::ranges::sort(stretches, {}, &Range::begin);
  const size_t first = stretches_.size();
  for (const Range stretch : stretches) {
    if (stretches_.size() > first && stretch.begin <= stretches_.back().end) {
      stretches_.back().end = std::max(stretches_.back().end, stretch.end);
    } else {
      stretches_.push_back(stretch);
    }
  }
  zones_.resize(end, {static_cast<int32_t>(first), static_cast<int32_t>(stretches_.size())});
  stretches.clear();
}

}  // namespace treefall::tokens
