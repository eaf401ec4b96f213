#include "analysis/remap/tokens/zones.h"

#include <algorithm>
#include <utility>

namespace treefall::tokens {
namespace {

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
    if (IsWord(symbol) && links.Inserted(token) < kMinZoneProbability) searched[token / kBlock] = true;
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
